"""The way into the kernels: a batch of problems, packed for them, and iterated in place."""

import math

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import varies
from ..problem import Coupling, Loss, Problem, State, Steps
from ._compile import row_function
from ._fourier import FourierStep
from ._layout import Bank, Entry, Scalars, Spec, Stage, addresses, aligned_zeros
from ._wavefront import Sweeper, thread_count, threads_if_free

_ITERATION = (Stage.GRADIENT, Stage.ASCEND, Stage.DIVERGENCE, Stage.DESCEND)
_FRONT_BYTES = 600_000  # a front of this size stays in a core's own cache
_STRIP_BYTES = 2_500_000  # and this, in its share of the cache that the cores have in common
_WORK_PER_THREAD = 1_500_000  # multiply-adds, below which another thread costs more than it saves
_WORK_PER_CALL = 2e10  # multiply-adds between chances to press Ctrl-C


class FusedIteration:
    """Algorithm 1 on the CPU or, given a loss and an adjoint state, Algorithm 2.

    A real `state` and `adjoint` are views of the working buffer: they change as the iteration runs.
    One object serves either the plain steps or the FFT solver's, throughout.
    """

    is_compiled = False  # one kernel serves every size

    def __init__(
        self,
        problem: Problem,
        state: State,
        loss: Loss | None,
        adjoint: State,
        coupling: Coupling | None = None,
        backwards: bool = False,
    ) -> None:
        self.problem, self.loss, canvas, f = problem, loss, problem.canvas, problem.G.f
        weights = {"alpha_L": problem.alpha1, "alpha_K": problem.alpha0}
        maps = {name: x.shape[2] * (backwards or varies(x)) for name, x in weights.items()}
        self._spec = spec = Spec(
            L=Bank.of(problem.L),
            K=Bank.of(problem.K),
            fidelity=str(problem.G.kernel),
            neumann=canvas.boundary == "neumann",
            has_adjoint=loss is not None,
            is_complex=f.is_complex(),
            cubic=set(canvas.spacing) == {1},
            itemsize=problem.K.itemsize,
            maps_L=maps["alpha_L"],
            maps_K=maps["alpha_K"],
            backwards=backwards,
            boxed=problem.box is not None,
        )
        self._places = spec.fields()
        (B, *sides, Q), count, dtype = f.shape, sum(map(len, self._places.values())), f.real.dtype
        stride = sum(-(-length // spec.lanes) * spec.lanes for length in (Q, 2 * spec.reach))
        self._buffer = aligned_zeros((B, *sides, count, stride), dtype)

        data = {"f": f, "weight": problem.G.weight} | (loss._asdict() if loss else {})
        for name, values in data.items():
            self._store(name, values)
        for name in filter(maps.get, weights):
            self._field(name).copy_(weights[name][:, 0])
        self._views = [self._load(state, copy=0)]
        if spec.copies == 2:
            self._views.append(self._load(adjoint if loss else state, copy=1))
        self.state = state if spec.is_complex else self._views[0]
        self.adjoint = self._views[1] if loss else adjoint

        self._work = f.numel() * spec.copies * (100 + 2 * (spec.L.size + spec.K.size))
        self._threads = max(1, min(thread_count(), self._work // _WORK_PER_THREAD))
        self._rows = [
            np.arange(-spec.reach - 1, side + spec.reach + 1) % side * self._buffer.stride(axis)
            for axis, side in enumerate(sides, 1)
        ]
        self._taps = torch.cat([problem.L.flatten(), problem.K.flatten()])
        self._scalars = self._taps.new_zeros(B, len(Scalars._fields) + spec.dims)
        self._scalars[:, -spec.dims :] = 1 / self._taps.new_tensor(canvas.spacing)
        self._entries = self._describe_images()
        scratch = aligned_zeros((self._threads, spec.scratch_rows + 1, stride), dtype)
        function = row_function(spec).address
        self._sweeper = Sweeper(function, self._entries, sides[0], scratch, *sides[1:])
        self._fourier: FourierStep | None = None
        self._cold = not (loss or any(state.v_L.stride()) or any(state.v_K.stride()))
        self.coupling = coupling
        own = f.clone() if spec.is_complex and self.coupling else self._field("f")[:, 0]
        self._data = own, self._field("offset")[:, 0] if loss else None

    def _couple(self, rho: float) -> None:
        if self.coupling and self._spec.is_complex:
            u = torch.complex(*(part.u for part in self._views))
            self.coupling.ascend(u, u, rho, *self._data)
            self._store("f", self._data[0])
        elif self.coupling:
            self.coupling.ascend(self.state.u, self.adjoint.u, rho, *self._data)

    def _field(self, name: str, copy: int = 0) -> Tensor:
        """Return a view (B, fields, *size) of the buffer."""
        place, Q = self._places[name, copy], self.problem.canvas.size[-1]
        return self._buffer[..., place.start : place.stop, :Q].movedim(-2, 1)

    def _store(self, name: str, values: Tensor) -> None:
        for copy, part in enumerate(
            [values.real, values.imag] if values.is_complex() else [values]
        ):
            self._field(name, copy).copy_(part[:, None])

    def _load(self, state: State, copy: int) -> State:
        """Copy a state, or one part of a complex one, into the buffer, and return its views."""
        views = State(
            *(self._field(name, copy).view(x.shape) for name, x in state._asdict().items())
        )
        for view, values in zip(views, state, strict=True):
            if any(values.stride()):  # `Problem.zeros` has no strides, and nothing to copy
                view.copy_(values.imag if copy and values.is_complex() else values.real)
        self._wrap("u", copy)
        return views

    def _wrap(self, name: str, copy: int) -> None:
        """Continue a field periodically into its gaps, as the kernel does after writing a row."""
        field, reach = self._field(name, copy), self._spec.reach
        Q = field.shape[-1]
        wide = field.as_strided(
            (*field.shape[:-1], Q + 2 * reach), field.stride(), field.storage_offset() - reach
        )
        outside = np.r_[-reach:0, Q : Q + reach]
        wide.numpy()[..., outside + reach] = field.numpy()[..., outside % Q]  # PyTorch is slower

    def _describe_images(self) -> np.ndarray:
        canvas = self.problem.canvas
        ends = [end for box in canvas.valid_boxes for x in box for end in (x.start, x.stop)]
        entries = np.zeros((len(self._buffer), Entry.VALID + len(ends)), np.int64)
        entries[:, Entry.FIELDS] = addresses(self._buffer)
        entries[:, Entry.SCALARS] = addresses(self._scalars)
        for entry, table in zip((Entry.ROWS, Entry.INNER_ROWS), self._rows, strict=False):
            entries[:, entry] = table[self._spec.reach + 1 :].ctypes.data
        entries[:, Entry.TAPS] = self._taps.data_ptr()
        entries[:, Entry.STRIDE] = self._buffer.shape[-1]
        entries[:, [Entry.INNER_HEIGHT, Entry.WIDTH]] = canvas.size[-2:]
        entries[:, Entry.LAST : Entry.LAST + canvas.dims] = np.add(canvas.shape, canvas.margin - 1)
        entries[:, Entry.VALID :] = ends
        return entries

    def _sweep(self, stages: tuple[Stage, ...], repeats: int = 1) -> None:
        reach = self._spec.reach
        lags = tuple(1 if stage in (Stage.ASCEND, Stage.DIVERGENCE) else reach for stage in stages)
        stages, lags = stages * repeats, lags * repeats
        per_iteration = 2 * reach + 2
        row_bytes = self._buffer.stride(-3) * self._spec.itemsize
        deepest = _FRONT_BYTES // row_bytes
        if self._spec.dims == 3:  # a strip is as wide as the front is deep
            deepest = max(math.isqrt(_STRIP_BYTES // row_bytes), per_iteration)
        elif deepest < 2 * per_iteration:
            # Long rows overflow that cache anyway. A deep front then spares the main memory,
            # which only small filters are fast enough to wait for.
            deepest = per_iteration * (8 if reach <= 2 else 1)
        interruptible = per_iteration * max(1, int(_WORK_PER_CALL / self._work))
        fits_band = (self._sweeper.band_height - reach) // 2
        self._sweeper.run(stages, lags, min(deepest, interruptible, fits_band))

    def run(
        self,
        steps: Steps,
        count: int,
        shrink: bool = True,
        fitted: bool = False,
        settled: bool = False,
    ) -> None:
        """Take `count` iterations.

        The flags serve `_fixed_count`. Without `shrink` the weights count as zero. A state that is
        `fitted` meets the constraint, so its first Fourier step has nothing to do. For `settled`,
        see `Scalars`.
        """
        problem = self.problem
        low, high = (steps.tau_u,) * 2 if problem.box is None else problem.box.unbind(1)
        scalars = Scalars(
            *steps[:4],
            sigma=steps.sigma.select(1, 0).flatten(1)[:, 0],
            rho=torch.full_like(steps.tau_u, steps.rho),
            threshold_L=shrink * steps.tau_L * (1 if self._spec.maps_L else problem.alpha1),
            threshold_K=shrink * steps.tau_K * (1 if self._spec.maps_K else problem.alpha0),
            settled=torch.full_like(steps.tau_u, settled),
            low=low,
            high=high,
        )
        self._scalars[:, : len(scalars)] = torch.stack([x.flatten() for x in scalars], 1)
        self._entries[:, Entry.SPECTRAL] = steps.spectral
        self._entries[:, Entry.WRAPS] = steps.spectral or problem.canvas.boundary == "periodic"
        with threads_if_free(self._threads):
            if steps.spectral:
                self._run_spectral(steps, count, fitted)
            elif self.coupling:
                for _ in range(count):
                    self._couple(steps.rho)
                    self._sweep(_ITERATION)
            else:
                self._sweep(_ITERATION, count)
        self._cold &= not count
        if self._spec.is_complex:
            self.state = State(*map(torch.complex, *self._views))

    def finish(self, steps: Steps) -> Tensor:
        """Take a last iteration, and return u. The other fields are left half done."""
        self._entries[:, Entry.ONLY_U] = True
        self.run(steps, 1)
        return self.state.u

    def replace(self, state: State) -> None:
        """Go on from another state. The adjoint state stays as it is."""
        self._load(state, copy=0)

    def replace_u(self, u: Tensor, copy: int = 0) -> None:
        """Overwrite the u of the state, or with `copy` 1, that of the adjoint state."""
        self._views[copy].u.copy_(u)
        self._wrap("u", copy)

    def map_gradients(self) -> list[Tensor]:
        """Return what an iteration that runs `backwards` has added up, for α1 and for α0."""
        return [self._field(name, 1)[:, None] for name in ("alpha_L", "alpha_K")]

    def _run_spectral(self, steps: Steps, count: int, fitted: bool) -> None:
        if self._fourier is None:
            fields = [self._field("p_bar", copy) for copy in range(self._spec.copies)]
            self._fourier = FourierStep(self.problem, fields, self._threads)
        before, after = _ITERATION[:2], (Stage.RECEIVE, *_ITERATION[2:])
        for done in range(count):
            self._entries[:, Entry.V_IS_ZERO] = self._cold and not done
            if done or self.loss or not fitted:
                self._sweep(after + before if done else before)
                self._fourier.multiply(steps.sigma)
            if fitted and not done:
                self._field("p_bar").zero_()
            self._couple(steps.rho)
        if count:
            self._sweep(after)

    def filter_gradients(self) -> tuple[Tensor, Tensor]:
        """Return the gradients of each image's loss with respect to K and to L."""
        for copy in range(2):
            self._field("p_bar", copy).copy_(self._field("p", copy))
            self._wrap("p_bar", copy)
        shares = self._buffer.new_empty(
            len(self._buffer), self._buffer.shape[1:-2].numel(), len(self._taps)
        )
        self._entries[:, Entry.SLOPES] = addresses(shares)
        self._entries[:, Entry.WRAPS] = True
        with threads_if_free(self._threads):
            self._sweep((Stage.DIVERGENCE, Stage.SLOPES))
        L, K = (-shares.sum(1)).split([self._spec.L.size, self._spec.K.size], 1)
        return K.view(-1, *self.problem.K.shape), L.view(-1, *self.problem.L.shape)
