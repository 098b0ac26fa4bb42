"""What the API page documents, with the signatures and docstrings that the library has."""

import dataclasses
import inspect
import pkgutil
import re
from collections.abc import Iterator
from typing import Any

from .markup import UnknownMarkupError

_DIRECTIVE = re.compile(r"(?m)^\.\. auto(\w+):: ([\w.]+).*\n?((?: +:.*\n?)*)")


def entries(rst: str) -> Iterator[tuple[str, str, str]]:
    """Yield the name, the anchor on the page and the description of each documented thing."""
    if rest := _DIRECTIVE.sub("", rst).strip():
        raise UnknownMarkupError(f"the reStructuredText {rest!r}")
    for kind, name, options in _DIRECTIVE.findall(rst):
        names = [name]
        if kind == "module":
            module = _resolved(name)
            yield name, f"module-{name}", _described(name, module)
            names = [f"{name}.{member}" for member in _members(module, options)]
        for full_name in names:
            thing = _resolved(full_name)
            if callable(thing):  # the page has no constants
                yield full_name, full_name, _described(full_name, thing)


def _resolved(name: str) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except AttributeError:
        raise UnknownMarkupError(f"{name}, which the library lacks") from None


def _members(module: Any, options: str) -> list[str]:
    members = re.search(":members:(.*)", options)
    if not members:
        return []
    return re.findall(r"\w+", members[1]) or module.__all__


def _described(name: str, thing: Any) -> str:
    # The docstring of a record lists its fields, so its signature would add nothing.
    has_own_init = "__init__" in vars(thing) and not dataclasses.is_dataclass(thing)
    if inspect.isroutine(thing) or (inspect.isclass(thing) and has_own_init):
        parameters = inspect.signature(thing).parameters.values()
        name += str(inspect.Signature([x.replace(annotation=x.empty) for x in parameters]))
    return f"**`{name}`**\n\n{_markdown(inspect.cleandoc(thing.__doc__ or ''))}"


def _markdown(docstring: str) -> str:
    """Rewrite a docstring in NumPy's style."""
    text, _, examples = docstring.partition("Examples\n--------\n")
    text = re.sub(r":\w+:`~?", "`", text).replace("::\n", ":\n")
    text, *sections = re.split(r"(?m)^(\w[\w ]*)\n-{3,}\n", text)
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        listed = re.sub(r"(?m)^(\S.*)\n +", r"- `\1` ", body)
        text += f"*{title}*\n\n{listed}"
    return f"{text}```python\n{examples}\n```" if examples else text
