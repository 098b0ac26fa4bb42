"""An explorer for readers without a kernel: all its frames, and controls that choose one."""

import json
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import ipywidgets

from ._html import HINT_IF_UNTRUSTED, display_if_trusted, inline

FRAME_MS = 300

_ON_INPUT = """
let frame = 0;
for (const control of this.querySelectorAll('input, select')) {
  const labels = JSON.parse(control.dataset.labels);
  frame = frame * labels.length + Number(control.value);
  if (control.type === 'range') {
    control.setAttribute('aria-valuetext', labels[control.value]);
    control.nextElementSibling.textContent = labels[control.value];
  }
}
this.querySelectorAll('img').forEach((image, index) => {
  image.hidden = index !== frame;
  image.style.display = image.hidden ? 'none' : '';
});
"""
_ON_PLAY = f"""
const slider = this.parentElement.querySelector('input');
const stop = () => {{ this.timer = clearInterval(this.timer); this.textContent = 'Play'; }};
const show = index => {{
  slider.value = index;
  slider.dispatchEvent(new Event('input', {{bubbles: true}}));
  if (slider.value === slider.max) stop();
}};
if (this.timer) return stop();
this.textContent = 'Pause';
this.timer = setInterval(() => show(Number(slider.value) + 1), {FRAME_MS});
if (slider.value === slider.max) show(0);
"""


def recording(
    controls: Sequence[Any],
    frames: Mapping[tuple[int, ...], str],
    start: tuple[int, ...],
    play: bool,
) -> str:
    """Return HTML that shows the frame at `start`, and any other when its controls move."""
    fields = "".join(map(_static_control, controls, start))
    if play:
        fields = f'<button onclick="{inline(_ON_PLAY)}">Play</button>{fields}'
    pictures = "\n".join(
        tag if position == start else _hidden(tag) for position, tag in sorted(frames.items())
    )
    return (
        f'<div class="tgv-explorer" oninput="{inline(_ON_INPUT)}">{HINT_IF_UNTRUSTED}\n'
        f'<div style="{display_if_trusted("flex")};flex-wrap:wrap;gap:.4em 2em;margin:.4em 0">'
        f"{fields}</div>\n{pictures}\n</div>"
    )


def labels_of(control: Any) -> list[str]:
    return [label for label, _ in control.options]


def _hidden(tag: str) -> str:
    # Only the style survives in a notebook that is not trusted.
    return tag.replace("<img", "<img hidden", 1).replace('style="', 'style="display:none;', 1)


def _static_control(control: Any, start: int) -> str:
    labels = labels_of(control)
    name, shown = escape(control.description), escape(labels[start])
    # Without autocomplete="off", a reload restores the control's position but not its frame.
    common = f'aria-label="{name}" data-labels="{escape(json.dumps(labels))}" autocomplete="off"'
    if isinstance(control, ipywidgets.Dropdown):
        options = "".join(
            f'<option value="{index}"{" selected" * (index == start)}>{escape(label)}</option>'
            for index, label in enumerate(labels)
        )
        field = f"<select {common}>{options}</select>"
    else:
        field = (
            f'<input type="range" min="0" max="{len(labels) - 1}" value="{start}" {common} '
            f'aria-valuetext="{shown}"><span style="min-width:3em;text-align:left">{shown}</span>'
        )
    return f'<label style="display:flex;align-items:center;gap:.6em">{name} {field}</label>'
