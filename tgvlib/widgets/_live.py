"""An explorer with a kernel behind it: its controls, and a line on the state of its picture."""

from collections.abc import Sequence
from html import escape
from typing import Any

import ipywidgets
from IPython.display import DisplayHandle

from ._recording import FRAME_MS

# A saved widget outlives its kernel only as an error message. So a hidden copy of the last picture
# is saved below it, and takes its place when JupyterLab has no live widget to show.
_NOT_LIVE = ".jp-OutputArea-child:has(> .lm-Panel):not(:has(.tgv-live))"
_STAND_IN = (
    f"<style>{_NOT_LIVE}:has(+ * .tgv-stand-in), "
    ".jp-OutputArea-child:has(.tgv-live) + :has(.tgv-stand-in) {display:none} "
    f"{_NOT_LIVE} + * .tgv-stand-in {{display:block !important}}</style>"
    '<div class="tgv-stand-in" style="display:none">'
    "<p><i>Run this cell to move the picture.</i></p>"
)


def control(name: str, values: list[Any]) -> Any:
    options = [(value if isinstance(value, str) else f"{value:g}", value) for value in values]
    common = {"options": options, "description": name, "style": {"description_width": "11em"}}
    common["layout"] = {"width": "30em", "max_width": "95%"}
    if isinstance(values[0], str):
        return ipywidgets.Dropdown(**common)
    return ipywidgets.SelectionSlider(**common, continuous_update=False)


class Panel:
    """The controls, the status line and the picture, one above the other."""

    def __init__(self, controls: Sequence[Any], picture: Any, play: bool) -> None:
        self.picture, self.status = picture, ipywidgets.HTML()
        buttons = [_play_button(controls)] if play else []
        self.box = ipywidgets.VBox([*buttons, *controls, self.status, picture])
        self.controls = controls
        self._stand_ins: list[DisplayHandle] = []
        self.box.add_class("tgv-live")
        for widget in (*controls, self.status, picture):
            widget.add_class(_name(widget))

    def view(self) -> dict[str, Any]:
        """Return the live output, spelt out because the ipywidgets 7 of Colab does not offer it."""
        model = {"version_major": 2, "version_minor": 0, "model_id": self.box.model_id}
        return {"application/vnd.jupyter.widget-view+json": model}

    def show_stand_in(self) -> None:
        self._stand_ins.append(DisplayHandle())
        self._stand_ins[-1].display(self._stand_in(), raw=True)

    def _stand_in(self) -> dict[str, str]:
        return {"text/html": f"{_STAND_IN}{self.picture.value}</div>"}

    def out_of_date(self, reason: str) -> None:
        """Fade the picture, and say why it is not what the controls ask for."""
        faded = f"<style>.{_name(self.picture)} img {{opacity:.3}}</style>"
        self.status.value = f'{faded}<span role="status">{escape(reason)}</span>'

    def up_to_date(self, position: Sequence[int]) -> None:
        """Let the browser fade the picture once a control leaves `position`.

        It needs no kernel for that, so it also does when the kernel is busy, or has restarted.
        """
        moved = ", ".join(
            f'.{_name(widget)} [aria-valuenow]:not([aria-valuenow="{index}.0"]), '
            f".{_name(widget)} option:checked:not(:nth-child({index + 1}))"
            for widget, index in zip(self.controls, position, strict=True)
        )
        self.status.value = (
            f"<style>.tgv-live:has({moved}) img {{opacity:.3}} "
            f".tgv-live:has({moved}) .tgv-waiting {{visibility:visible !important}}</style>"
            '<span class="tgv-waiting" style="visibility:hidden">'
            "Out of date. If the picture does not follow, run the cell again.</span>"
        )
        for handle in self._stand_ins:
            handle.update(self._stand_in(), raw=True)


def _name(widget: Any) -> str:
    return f"tgv-{widget.model_id}"


def _play_button(controls: Sequence[Any]) -> Any:
    sliders = [c for c in controls if isinstance(c, ipywidgets.SelectionSlider)]
    if not sliders:
        raise ValueError("Nothing could play; give a control with numbers as values.")
    button = ipywidgets.Play(max=len(sliders[0].options) - 1, interval=FRAME_MS)
    ipywidgets.link((sliders[0], "index"), (button, "value"))
    return button
