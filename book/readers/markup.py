"""Split MyST into the blocks that plain Markdown lacks, and the text between them."""

import re
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from markdown_it import MarkdownIt
from markdown_it.token import Token
from mdit_py_plugins.colon_fence import colon_fence_plugin
from mdit_py_plugins.dollarmath import dollarmath_plugin
from mdit_py_plugins.myst_blocks import myst_block_plugin

# A comment to MyST, so the pages leave it out, but a paragraph to Jupyter.
SOURCE_NOTICE = (
    "% **This is a source of the book's pages, and Jupyter cannot show all its markup. "
    "Run `make lab`, and open the copy in the folder `notebooks` instead.**\n\n"
)

# MyST has no indented code, and the text within a block is left to `replace_inline`.
_PARSER = MarkdownIt().disable(["code", "inline"])
_PARSER.use(myst_block_plugin).use(colon_fence_plugin).use(dollarmath_plugin)
_SPLIT_AT = {
    *("fence", "colon_fence", "math_block", "math_block_label"),
    *("heading_open", "myst_target", "myst_line_comment"),
}
# The parser does not say where in a line its tokens stand, and the rest must stay as it is.
_INLINE = re.compile(
    r"""
    (?P<other>\{\{[^}]*\}\}|\[\^\w+\]|^[ ]*(?::[ ]|:::|```|\+\+\+)|\$\$)
    | (?:\{(?P<role>[\w:+-]+)\})?(?P<ticks>`+)(?P<content>.+?)(?P=ticks)
    | (?<!\\)\$[^$]+\$
    | (?P<image>!)?\[(?P<text>(?:[^][]|\[[^][]*\])*)\]\((?P<address>[^)\s]+)\)
    """,
    re.MULTILINE | re.DOTALL | re.VERBOSE,
)


class UnknownMarkupError(ValueError):
    """A source has markup that readers would meet raw, or a reference that leads nowhere."""


@dataclass
class Block:
    """A directive by its name, or else one of text, code, heading, label and math."""

    kind: str
    body: str = ""
    argument: str = ""
    options: dict[str, str] = field(default_factory=dict)
    indent: str = ""

    @property
    def label(self) -> str:
        return self.options.get("label") or self.options.get("name", "")


def blocks(source: str) -> Iterator[Block]:
    lines = source.split("\n")
    position = 0
    for token in _PARSER.parse(source):
        if token.type not in _SPLIT_AT:
            continue
        start, stop = token.map
        if not lines[start].lstrip().startswith(token.markup):
            continue  # it follows the mark of a quotation or of a list, from which it cannot part
        if text := "\n".join(lines[position:start]).strip("\n"):
            yield Block("text", text)
        position = stop
        if token.type != "myst_line_comment":
            yield _block(token, lines[start:stop])
    if text := "\n".join(lines[position:]).strip("\n"):
        yield Block("text", text)


def _block(token: Token, lines: list[str]) -> Block:
    indent = lines[0].removesuffix(lines[0].lstrip())
    if token.type == "myst_target":
        return Block("label", argument=token.content)
    if token.type == "heading_open":
        return Block("heading", lines[0].strip().removeprefix(f"{token.markup} "), token.markup)
    if token.type.startswith("math_block"):
        return Block("math", token.content, "", {"label": token.info}, indent)
    if len(lines) < 2 or not lines[-1].strip().startswith(token.markup):
        raise UnknownMarkupError(f"the block {lines[0]!r}, which is never closed")
    directive = re.fullmatch(r"\{([^}]+)\}(.*)", token.info.strip())
    if not directive:
        return Block("code" if token.type == "fence" else "div", "\n".join(lines))
    content = textwrap.dedent(token.content)
    head, body = re.match(r"(?s)((?::[\w-]+:[^\n]*\n)*)(.*)", content).groups()
    options = dict(re.findall(r"(?m)^:([\w-]+): *(.*)", head))
    return Block(directive[1], body.strip("\n"), directive[2].strip(), options, indent)


def without_definitions(text: str) -> str:
    """Write a definition list as an ordinary one."""
    return re.sub(r"(?m)^(\S.*)\n: +", r"- **\1**: ", text)


def replace_inline(
    text: str, role: Callable[[str, str], str], link: Callable[[str, str], str]
) -> str:
    """Replace roles and links to the book's own pages. Code and formulas stay as they are."""

    def replace(found: re.Match[str]) -> str:
        if found["role"]:
            return role(found["role"], " ".join(found["content"].split()))
        if found["other"] or found["image"]:
            raise UnknownMarkupError(f"the markup {found[0]!r}")
        if found["address"] and not re.match("https?:|mailto:", found["address"]):
            return link(replace_inline(found["text"], role, link), found["address"])
        return found[0]

    return _INLINE.sub(replace, text)
