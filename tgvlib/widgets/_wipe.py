"""Two pictures with a divider."""

from collections.abc import Mapping
from html import escape
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from ..plots import photographs
from ._html import HINT_IF_UNTRUSTED, display_if_trusted, encoded, inline, rendered

# The slider itself takes only keys, because it would jump to any finger that came to scroll.
_FOLLOW = """
const slider = this.querySelector('input'), box = this.getBoundingClientRect();
slider.value = 100 * (event.clientX - box.left) / box.width;
slider.oninput();
slider.focus({preventScroll: true});
"""
_ON_MOVE = f"""
const sideways = Math.abs(event.movementX) > Math.abs(event.movementY);
if (event.buttons && (sideways || event.pointerType === 'mouse')) {{ {_FOLLOW} }}
"""
_ON_INPUT = "this.closest('.tgv-wipe').style.setProperty('--at', this.value + '%')"
_COVER = f"{display_if_trusted('block')};position:absolute;inset:0;width:100%;height:100%;margin:0"


class Wipe:
    """Two pictures, one over the other, with a divider that follows the mouse or the arrow keys.

    It needs no kernel, so it behaves the same in Jupyter and on a page. On paper the pictures stand
    side by side.

    Parameters
    ----------
    pictures
        The left and the right picture, by name. They are grey or colour. White is 1, or the
        largest value of an unsigned type such as ``uint8``.
    alt
        What they show, for those who cannot see them.

    Examples
    --------
    >>> Wipe({"before": np.zeros((4, 6)), "after": np.ones((4, 6))}, alt="Black, then white")
    Wipe(before, after)
    """

    def __init__(self, pictures: Mapping[str, ArrayLike], *, alt: str) -> None:
        self._pictures = {name: _with_white_at_1(x) for name, x in pictures.items()}
        self._alt = alt
        if len(pictures) != 2 or len({x.shape for x in self._pictures.values()}) != 1:
            raise ValueError("A wipe shows two pictures; give two of the same shape.")

    def __repr__(self) -> str:
        return f"Wipe({', '.join(self._pictures)})"

    def _layer(self, name: str, style: str) -> str:
        picture = Image.fromarray((255 * self._pictures[name]).round().astype(np.uint8))
        return (
            f'<img alt="{escape(f"{self._alt} ({name})")}" draggable="false" '
            f'src="data:image/png;base64,{encoded(picture, "png")}" '
            f'style="image-rendering:pixelated;{style}">'
        )

    def _repr_mimebundle_(self, **_: object) -> dict[str, Any]:
        left, right = self._pictures
        page = (
            '<div class="tgv-wipe" style="--at:50%;max-width:640px;margin:auto">'
            f"{HINT_IF_UNTRUSTED}"
            f'<div style="{display_if_trusted("flex")};justify-content:space-between">'
            f"<span>◂ {_label(left)}</span><span>{_label(right)} ▸</span></div>"
            '<div style="position:relative;cursor:ew-resize;touch-action:pan-y pinch-zoom;'
            f'user-select:none" onclick="{inline(_FOLLOW)}" onpointermove="{inline(_ON_MOVE)}">'
            + self._layer(left, f"{_COVER};clip-path:inset(0 calc(100% - var(--at)) 0 0)")
            + self._layer(right, "display:block;width:100%")
            + f'<span style="{_COVER};left:var(--at);width:2px;margin-left:-1px;'
            'background:#E69F00"></span>'
            '<input type="range" value="50" autocomplete="off" '
            f'aria-label="Share of {escape(left)}" '
            f'style="{_COVER};opacity:0;pointer-events:none" oninput="{inline(_ON_INPUT)}">'
            "</div></div>"
        )
        titled = {name.replace("$", r"\$"): x for name, x in self._pictures.items()}  # no formulas
        still = encoded(rendered(photographs(titled)), "jpeg")
        return {"text/html": page, "image/jpeg": still, "text/plain": repr(self)}


def _label(name: str) -> str:
    """MathJax does not pair dollar signs that lie in different elements."""
    return escape(name).replace("$", "<span>$</span>")


def _with_white_at_1(picture: ArrayLike) -> np.ndarray:
    values = np.asarray(picture)
    white = np.iinfo(values.dtype).max if values.dtype.kind == "u" else 1
    return np.clip(values / white, 0, 1)
