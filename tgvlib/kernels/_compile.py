"""Turn vector code into machine code, and keep it in Numba's disk cache."""

import functools
import hashlib
import json
import sys
from pathlib import Path
from typing import Any

from numba import types
from numba.core import event
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from ._fft import PASSES, Transform
from ._layout import Bank, Spec, keep_on_disk, processor
from ._row import Row
from ._stages import STAGES
from ._vectors import Code, Index

# kernel(stage, row or block, address of the entries, address of the scratch rows)
_SIGNATURE = types.void(types.int64, types.int64, types.int64, types.int64)


@intrinsic(prefer_literal=True)
def _emit(typing_context: Any, text: Any, stage: Any, i: Any, entries: Any, scratch: Any) -> Any:
    """Write the code of every stage, for the kernel that the constant `text` describes."""
    itemsize, spec = json.loads(text.literal_value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code = Code(builder, itemsize, processor().vector_bytes // itemsize)
        chosen, i, address, scratch = (Index(code, argument) for argument in arguments[1:])
        entries = code.integers_at(address)
        for number in PASSES if spec == "fft" else STAGES:
            with code.when(chosen.test("==", int(number))):
                if spec == "fft":
                    PASSES[number](Transform(code, entries, i, scratch))
                else:
                    typed = Spec(Bank(*spec[0]), Bank(*spec[1]), *spec[2:])
                    STAGES[number](Row(code, typed, entries, i, scratch))

    return types.void(text, stage, i, entries, scratch), generate


class _Announcer(event.Listener):
    """Explains the pause, if the cache had no answer and Numba starts to compile."""

    announced = False

    def on_start(self, event: Any) -> None:
        if not _Announcer.announced:
            _Announcer.announced = True
            message = "tgvlib: compiling kernels for this processor. It takes seconds, once."
            print(message, file=sys.stderr, flush=True)

    def on_end(self, event: Any) -> None:
        pass


@functools.cache
def _sources() -> bytes:
    """Return the code generator's text. Numba alone would miss a change in another file."""
    return b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))


def row_function(spec: Spec) -> CFunc:
    """Return the compiled function that runs any stage on any row."""
    return _compiled(json.dumps([spec.itemsize, spec]))


def fft_function(itemsize: int) -> CFunc:
    """Return the compiled function that runs any pass of the FFT on any block."""
    return _compiled(json.dumps([itemsize, "fft"]))


@functools.cache
def _compiled(text: str) -> CFunc:
    def kernel(stage: int, i: int, entries: int, scratch: int) -> None:
        _emit(text, stage, i, entries, scratch)

    # The name keys the cache file and the symbol, so it must differ wherever the code does.
    kernel.__qualname__ = "kernel_" + hashlib.sha256(text.encode() + _sources()).hexdigest()[:16]
    function = CFunc(kernel, (_SIGNATURE.args, _SIGNATURE.return_type), locals={}, options={})
    keep_on_disk(function)
    with event.install_listener("numba:run_pass", _Announcer()):
        function.compile()
    return function
