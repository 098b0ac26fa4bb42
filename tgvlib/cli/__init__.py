"""The command line. Nothing heavy is imported until a command runs, so that help comes at once."""

import pkgutil
import sys
from collections.abc import Sequence

from ._parser import parser
from ._reporting import EXPECTED, one_line

__all__: list[str] = []


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. An error is one line, with a non-zero exit."""
    for stream in (sys.stdout, sys.stderr):  # a console need not know Greek, or a file's name
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    options = parser().parse_args(arguments)
    try:
        status = pkgutil.resolve_name(f"{__name__}.{options.run}")(options)
    except EXPECTED as error:
        sys.exit(one_line(error))
    except KeyboardInterrupt:
        folder = hasattr(options, "resume") and options.source.is_dir() and options.target.is_dir()
        elsewhere = folder and not options.source.samefile(options.target)
        advice = " --resume does the rest." if elsewhere else ""
        print(f"tgvlib: interrupted. No file was left half-written.{advice}", file=sys.stderr)
        status = 130
    if status:
        sys.exit(status)
