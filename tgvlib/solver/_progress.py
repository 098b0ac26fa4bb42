"""How much of a solve is done, for the progress bar."""

from torch import Tensor

from .._common.progress import Task
from ._options import Options
from ._run import Run


class Progress:
    """Turns the errors of a batch into the share of its work that is done."""

    def __init__(self, task: Task, run: Run, options: Options) -> None:
        self.task, self.options, self.most = task, options, 0
        self.done = (run.error <= options.tol).double()

    def show(self, images: Tensor, run: Run) -> None:
        if self.task.bar.disable:
            return
        # An error that falls like 1 / k has to fall by the factor that k still has to grow by.
        expected = run.iterations * run.error / self.options.tol
        share = run.iterations / expected.clamp(min=1, max=self.options.max_iter).nan_to_num(1.0)
        self.done[images] = self.done[images].maximum(share.clamp(max=1))
        self.most = max(self.most, int(run.iterations.max()))
        self.task.report(float(self.done.mean()), f"iteration {self.most}")
