"""How the rivals on real shots get their settings."""

import numpy as np
import pytest

from tgvlib.experiments import shipped
from tgvlib.experiments._store import Store
from tgvlib.experiments.camera import judge


def test_a_camera_has_no_say_in_the_settings_that_it_is_scored_with(tmp_path):
    clean = np.zeros((4, 6, 3))
    offsets = {"first": 0.1, "second": 0.1, "odd one": 0.5}
    shots = {name: [(clean + offset, clean)] for name, offset in offsets.items()}
    variants = {"lower": lambda f, by: f - by, "raise": lambda f, by: f + by}

    found = judge("shift", variants, shots, "odd one", Store("camera", tmp_path, quick=True))

    # Of the ladder 0.04, 0.06, 0.09, 0.135, …, the third is nearest to the others' 0.1.
    assert (found["variant"], found["strength"]) == ("lower", 0.09)
    assert found["gains"] == pytest.approx([20 * np.log10(0.5 / 0.41)], abs=1e-3)


def test_each_stored_setting_is_the_best_of_those_tried_on_the_other_cameras():
    study = shipped("camera")
    for name, cameras in study["rivals"].items():
        for camera, chosen in cameras.items():
            others = cameras.keys() - {camera}
            tried = {
                (variant, float(strength)): np.concatenate([gains[on] for on in others]).mean()
                for variant, ladder in study["trials"][name].items()
                for strength, gains in ladder.items()
                if others <= gains.keys()
            }
            variant, strength = max(tried, key=tried.get)
            assert chosen["variant"] == variant
            assert chosen["strength"] == pytest.approx(strength, rel=0.02)
