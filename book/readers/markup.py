"""Split MyST into the blocks that plain Markdown lacks, and the text between them."""

import re
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

# A comment to MyST, so the pages leave it out, but a paragraph to Jupyter.
SOURCE_NOTICE = (
    "% **This is a source of the book's pages, and Jupyter cannot show all its markup. "
    "Run `make lab`, and open the copy in the folder `notebooks` instead.**\n\n"
)

_BLOCK = re.compile(
    r"""
    ^(?P<indent>[ ]*)(?:
        (?P<fence>`{3,}|:{3,})[ ]*(?:\{(?P<directive>[^}\n]+)\})?
            (?P<argument>(?(directive)[^\n]*|[^\n`]*))\n
            (?P<body>.*?)^[ ]*(?P=fence)
      | \$\$(?P<formula>(?:(?!\$\$).)*)\$\$(?:[ ]*\((?P<equation>[^)\s]+)\))?
      | \((?P<label>[^)\s]+)\)=
      | (?P<hashes>\#{1,6})[ ](?P<heading>[^\n]+)
      | (?P<comment>%[^\n]*)
    )[ ]*$
    """,
    re.MULTILINE | re.DOTALL | re.VERBOSE,
)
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
    position = 0
    for found in _BLOCK.finditer(source):
        if text := source[position : found.start()].strip("\n"):
            yield Block("text", text)
        position = found.end()
        if not found["comment"]:
            yield _block(found)
    if text := source[position:].strip("\n"):
        yield Block("text", text)


def _block(found: re.Match[str]) -> Block:
    indent = found["indent"]
    if found["label"]:
        return Block("label", argument=found["label"])
    if found["heading"]:
        return Block("heading", found["heading"], found["hashes"])
    if found["formula"] is not None:
        return Block("math", found["formula"], "", {"label": found["equation"] or ""}, indent)
    if not found["directive"]:
        return Block("code" if "`" in found["fence"] else "div", found[0])
    content = textwrap.dedent(found["body"])
    head, body = re.match(r"(?s)((?::[\w-]+:[^\n]*\n)*)(.*)", content).groups()
    options = dict(re.findall(r"(?m)^:([\w-]+): *(.*)", head))
    return Block(found["directive"], body.strip("\n"), found["argument"].strip(), options, indent)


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
