"""A small training, for the tests to run in their own process and in others.

As a program: ``training.py RESULT CHECKPOINT [STEP]`` kills itself once that step is done.
"""

import os
import signal
import sys

import cases
import numpy as np

import tgvlib


def pairs(seeds=range(7)):
    return [
        np.stack([cases.image(kind, (20, 26), s) for s in seeds])
        for kind in ("noisy", "photograph")
    ]


def train(data=None, **changes):
    options = {"alpha1": 0.07, "alpha0": 0.14, "n_k": 2, "n_l": 3, "size": 3, "steps": 12}
    options |= {"start": "uniform", "sums": "one", "batch_size": 3, "progress": False}
    return tgvlib.learn(*(data or pairs()), **options | changes)


if __name__ == "__main__":
    result, checkpoint, *last = sys.argv[1:]

    def die(step, scheme):
        if [str(step)] == last:
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))

    scheme = train(checkpoint=checkpoint, checkpoint_seconds=0, callback=die)
    scheme.save(f"{result}{os.environ.get('RANK', '')}.npz")
