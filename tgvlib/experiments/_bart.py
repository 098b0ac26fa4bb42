"""Running BART, the toolbox for MRI, as a peer."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np


def bart(command: str, *arrays: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the result of a command on arrays in BART's order of axes, and the seconds it took."""
    if not shutil.which("bart"):
        raise FileNotFoundError("BART is not installed. On Debian, install the package bart.")
    with tempfile.TemporaryDirectory() as folder:
        *inputs, output = (Path(folder, str(n)) for n in range(len(arrays) + 1))
        for path, array in zip(inputs, arrays, strict=True):
            path.with_suffix(".hdr").write_text(
                f"# Dimensions\n{' '.join(map(str, array.shape))}\n"
            )
            array.T.astype(np.complex64).tofile(path.with_suffix(".cfl"))
        began = time.perf_counter()
        subprocess.run(["bart", *command.split(), *inputs, output], check=True, capture_output=True)
        seconds = time.perf_counter() - began
        shape = [int(n) for n in output.with_suffix(".hdr").read_text().splitlines()[1].split()]
        values = np.fromfile(output.with_suffix(".cfl"), np.complex64)
    return values.reshape(shape[::-1]).T.squeeze(), seconds
