"""What the API page documents, read from the sources, because importing PyTorch takes seconds."""

import ast
import functools
import re
from collections.abc import Iterator
from pathlib import Path

from .markup import UnknownMarkupError

_DIRECTIVE = re.compile(r"(?m)^\.\. auto(\w+):: ([\w.]+).*\n?((?: +:.*\n?)*)")


def entries(root: Path, rst: str) -> Iterator[tuple[str, str, str]]:
    """Yield the name, the anchor on the page and the description of each documented thing."""
    if rest := _DIRECTIVE.sub("", rst).strip():
        raise UnknownMarkupError(f"the reStructuredText {rest!r}")
    for kind, name, options in _DIRECTIVE.findall(rst):
        if kind == "module":
            yield name, f"module-{name}", _described(name, _parsed(root, name, ".py"))
            names = [f"{name}.{member}" for member in _members(root, name, options)]
        else:
            names = [name]
        for full_name in names:
            definition = _definition(root, *full_name.rsplit(".", 1))
            if isinstance(definition, ast.ClassDef | ast.FunctionDef):  # the page has no constants
                yield full_name, full_name, _described(full_name, definition)


def _members(root: Path, module: str, options: str) -> list[str]:
    members = re.search(":members:(.*)", options)
    if not members or members[1].strip():
        return re.findall(r"\w+", members[1]) if members else []
    return ast.literal_eval(_definition(root, module, "__all__").value)


def _file(root: Path, module: str) -> Path:
    path = root.joinpath(*module.split("."))
    return path / "__init__.py" if (path / "__init__.py").exists() else path.with_suffix(".py")


@functools.cache
def _parsed(root: Path, module: str, suffix: str) -> ast.Module:
    path = _file(root, module).with_suffix(suffix)
    return ast.parse(path.read_bytes() if path.exists() else "")


def _definition(root: Path, module: str, name: str) -> ast.stmt:
    """Follow a name through the imports to the statement that defines it."""
    for node in _parsed(root, module, ".pyi").body + _parsed(root, module, ".py").body:
        targets = getattr(node, "targets", [getattr(node, "target", None)])
        if name in (getattr(node, "name", None), getattr(targets[0], "id", None)):
            return node
        for alias in node.names if isinstance(node, ast.ImportFrom) else []:
            if name == (alias.asname or alias.name):
                folder = _file(root, module).parents[node.level - 1].relative_to(root)
                origin = ".".join([*folder.parts, *filter(None, [node.module])])
                return _definition(root, origin, alias.name)
    raise UnknownMarkupError(f"{module}.{name}, which the library lacks")


def _described(name: str, node: ast.Module | ast.ClassDef | ast.FunctionDef) -> str:
    methods = node.body if isinstance(node, ast.ClassDef) else []
    call = next((x for x in methods if getattr(x, "name", "") == "__init__"), node)
    if isinstance(call, ast.FunctionDef):
        for argument in ast.walk(call.args):
            argument.annotation = None
        name += f"({re.sub('^self(, )?', '', ast.unparse(call.args))})"
    return f"**`{name}`**\n\n{_markdown(ast.get_docstring(node) or '')}"


def _markdown(docstring: str) -> str:
    """Rewrite a docstring in NumPy's style."""
    text, _, examples = docstring.partition("Examples\n--------\n")
    text = re.sub(r":\w+:`~?", "`", text).replace("::\n", ":\n")
    text, *sections = re.split(r"(?m)^(\w[\w ]*)\n-{3,}\n", text)
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        listed = re.sub(r"(?m)^(\S.*)\n +", r"- `\1` ", body)
        text += f"*{title}*\n\n{listed}"
    return f"{text}```python\n{examples}\n```" if examples else text
