"""What the tests run in a chapter's kernel, before its first cell and after its last."""

import gc

import matplotlib.pyplot as plt

from tgvlib.widgets import Explorer


def draw_few_frames():
    """Leave a frame blank if two controls are away from their start. That halves the drawing."""
    figure = Explorer._figure

    def figure_or_blank(explorer):
        pairs = zip(explorer.controls.values(), explorer._start, strict=True)
        moved = sum(control.index != start for control, start in pairs)
        return plt.figure(figsize=(1, 1)) if moved > 1 else figure(explorer)

    Explorer._figure = figure_or_blank


def main():
    """Do the widgets still draw what they recorded?"""
    explorers = [x for x in gc.get_objects() if type(x) is Explorer]
    assert explorers
    for explorer in explorers:
        recording = explorer._repr_mimebundle_()["text/html"]
        for control in explorer.controls.values():
            start, last = control.index, len(control.options) - 1
            # A menu's choices can take different paths through the code; a slider's seldom do.
            stops = range(last + 1) if isinstance(control.value, str) else (0, last)
            for index in [*(stop for stop in stops if stop != start), start]:
                control.index = index
                description, _, pixels = explorer.picture.value.partition(" style=")
                assert pixels.partition("src=")[2] in recording, (
                    f"{description}> is not what the widget's own cell drew. "
                    "Has a later cell rebound a name that it uses, or does it draw random numbers?"
                )
