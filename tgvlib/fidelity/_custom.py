"""Whatever a caller passes as data, as a `Term`: images, one of our terms, or one of their own."""

from typing import Self

import torch
from torch import Tensor

from .._common.arrays import Array, Lengths, Spacing, ends_in_colour, per_image, shape_of
from .._common.devices import exactly, move
from ._pixelwise import SquaredError
from ._term import DataTerm, Term, Units

_NO_STEP = 1e-12  # as its step goes to zero, a proximal map projects onto where G is finite


def term_and_spacing(data: Array, lengths: Lengths = None) -> tuple[Term, Spacing]:
    """Return both, checked against each other. Plain images mean a squared error."""
    spacing = Spacing.of(lengths, data.dims if isinstance(data, Term) else 2)
    if lengths is not None:
        spacing.check_shape(shape_of(data))
    term = data if isinstance(data, DataTerm) else SquaredError(data)
    known = as_term(term)
    if len(term.shape) < 2:
        raise ValueError(
            f"data has shape {tuple(term.shape)}, but an image has two axes. "
            "Pass a signal as one row: signal[None, :]."
        )
    return known.over(spacing.dims), spacing


def as_term(term: DataTerm) -> Term:
    """Return one of our terms as it is, and a stand-in for anybody else's."""
    if not hasattr(term, "given"):
        raise TypeError(f"{type(term).__name__} has no data. Call super().__init__(data).")
    return term if isinstance(term, Term) and _can_be_rescaled(term) else Custom(term, 2)


def _can_be_rescaled(term: Term) -> bool:
    """What a class states about its `prox` does not hold for a subclass that replaces it."""
    author = next(kind for kind in type(term).__mro__ if "prox" in vars(kind))
    if term.operator and author is not DataTerm:
        raise TypeError(
            f"{term.name} defines prox, which a term with an operator cannot use. "
            "Remove it, or derive from DataTerm and define the whole proximal map."
        )
    return term.operator is not None or author is Custom or "homogeneity" in vars(author)


def refuse_colour(data: Array, lengths: Lengths = None) -> None:
    """Refuse what would be taken for a batch of strips. A `spacing` says which axes are meant."""
    if lengths is not None or getattr(data, "dims", 2) == 3 or not hasattr(data, "shape"):
        return
    if ends_in_colour(shape := shape_of(data)):
        raise ValueError(
            f"The data has shape {shape}, which looks like colour, but the last two axes are the "
            "image. Move the channels to the front, or use denoise with channel_axis=-1. "
            "For a batch of strips, transpose them."
        )


class Custom(Term):
    """Stands in for a user's term, and always shows it its whole batch, in its shape and units."""

    pixelwise = False  # it must not be shown the canvas
    runs_users_code = True
    detached = False

    def __init__(self, term: DataTerm, dims: int) -> None:
        self.hold(term.given, term.f)
        self.term, self.dims, self.takes_complex = term, dims, term.takes_complex
        self.whole = exactly(self.batch()[0])
        self.images = torch.arange(len(self.whole), device=self.whole.device)  # those still in use
        one = per_image(self.whole.new_ones(len(self.whole)), self.whole)
        self.own_units = Units(0 * one, one, one)

    def over(self, dims: int) -> Self:
        return self if dims == self.dims else type(self)(self.term, dims)

    def prox(self, u: Tensor, tau: Tensor) -> Tensor:
        step = self._in_batch(tau * self.weight, torch.ones_like(self.whole))
        x = self._ask("prox", self.shape, self._for_user(u), step).reshape(self.whole.shape)
        return move(self.own_units.express(x)[self.images], u.device, u.dtype)

    def value(self, u: Tensor) -> Tensor:
        energy = self._ask("value", self.shape[:-2], self.after_rounding(self._for_user(u)))
        if energy.numel() < len(self.whole):  # it has summed over a batch of vectors
            return u.real.new_full((len(u),), torch.inf)
        energy = energy.reshape(len(self.whole), -1).sum(1)  # over the slices of a volume
        unit = (self.own_units.range * self.own_units.force).flatten()
        return move((energy / unit)[self.images], u.device, u.dtype)

    def feasible(self, u: Tensor) -> Tensor:
        return self.prox(u, u.new_tensor(_NO_STEP))

    def in_units(self, units: Units) -> Term:
        f = units.express(self.whole)
        term = self.with_data(f, torch.ones_like(f) * (units.range / units.force))
        term.own_units = units
        return term

    def after_rounding(self, u: Tensor) -> Tensor:
        step = _NO_STEP * (self.own_units.range / self.own_units.force).expand_as(u)
        return self._ask("prox", self.shape, u, step.to(u)).to(u).reshape(u.shape)

    @property
    def name(self) -> str:
        return type(self.term).__name__

    @property
    def requires_grad(self) -> bool:
        """The user's term may have parameters of its own."""
        held = vars(self.term).values()
        modules = [x for x in held if isinstance(x, torch.nn.Module)]
        tensors = [*filter(torch.is_tensor, held), *(x for m in modules for x in m.parameters())]
        return any(x.requires_grad for x in tensors)

    def detach(self) -> Self:
        term = super().detach()
        term.whole, term.detached = self.whole.detach(), True
        return term

    def take(self, images: Tensor | slice) -> Self:
        term = super().take(images)
        term.images = self.images[images]
        return term

    def _for_user(self, u: Tensor) -> Tensor:
        centre, size, _ = self.own_units
        return centre + size * self._in_batch(u, self.own_units.express(self.whole))

    def _in_batch(self, part: Tensor, whole: Tensor) -> Tensor:
        return whole.index_copy(0, self.images, move(part, whole.device, whole.dtype))

    def _ask(self, method: str, shape: torch.Size, *fields: Tensor) -> Tensor:
        """Call one of the user's methods on their device, and check the shape of its answer."""
        arguments = (move(x, self.term.f.device).reshape(self.shape) for x in fields)
        result, name = getattr(self.term, method)(*arguments), f"{self.name}.{method}"
        if not isinstance(result, Tensor) or result.shape != shape:
            found = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else "no tensor"
            raise ValueError(f"{name} returned {found}. Return a tensor of shape {tuple(shape)}.")
        return exactly(result.detach() if self.detached else result)
