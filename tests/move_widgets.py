"""Run in a chapter's kernel after its last cell: do its widgets still draw what they recorded?"""

import gc

from tgvlib.widgets import Explorer


def main():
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
