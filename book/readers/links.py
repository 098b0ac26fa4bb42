"""Roles and links, written out as plain Markdown."""

import re
from dataclasses import dataclass
from pathlib import PurePosixPath

from .citations import Bibliography
from .markup import UnknownMarkupError, replace_inline

_API_ROLES = {"func", "class", "mod", "meth", "attr", "exc", "data", "obj"}


@dataclass(frozen=True)
class Edition:
    """Whom the notebooks are for, which decides where their links can lead."""

    together: bool = True  # they lie in one folder, and so can link to each other
    site: str = ""  # or else they link to the published pages, if there are any
    repository: str = ""  # the address from which their first cell installs the library
    solutions: bool = True


@dataclass
class Target:
    page: str
    anchor: str  # on the built page
    cell: str  # the id of its cell in the notebook
    title: str  # such as "Fig. 5.1", or a heading
    number: str = ""


def cell_id(name: str) -> str:
    return re.sub(r"[^\w-]", "-", name, flags=re.ASCII)[:64]


class Links:
    """The references that leave one page. Without an edition, they are only collected."""

    def __init__(
        self,
        page: str,
        edition: Edition | None,
        targets: dict[str, Target],
        bibliography: Bibliography,
    ) -> None:
        self.page, self.edition, self.targets = page, edition, targets
        self.bibliography = bibliography
        self.cited: set[str] = set()

    def plain(self, text: str) -> str:
        return replace_inline(text, self._role, self._link)

    def _role(self, role: str, content: str) -> str:
        role = role.removeprefix("py:")
        explicit = re.fullmatch(r"(.+?) *<([^<>]+)>", content)
        text, name = explicit.groups() if explicit else ("", content)
        match role:
            case "cite:t" | "cite:p" | "cite":
                return self._citation(re.split(", *", content), role == "cite:t")
            case "ref" | "prf:ref":
                return self._to(name, text)
            case "numref":
                return self._to(name, re.sub("%s|{number}", self._find(name).number, text))
            case "eq":
                return self._to(name, f"({self._find(name).number})")
            case "doc":
                return self._to(f"page {PurePosixPath(name).name}", text)
            case "term":
                return self._to(f"term {name.lower()}", text or name)
            case "math":
                return f"${content}$"
            case _ if role in _API_ROLES:
                return self._api(role, name, text)
        raise UnknownMarkupError(f"the role {{{role}}}")

    def _api(self, role: str, name: str, text: str) -> str:
        shown = name.rpartition(".")[2] if name.startswith("~") else name
        name = name.removeprefix("~")
        if role in ("meth", "attr"):
            name = name.rpartition(".")[0]
        return self._to(name, f"`{text or shown}`")

    def _link(self, text: str, address: str) -> str:
        file, _, label = address.partition("#")
        if label or not file.endswith((".md", ".ipynb")):
            return self._to(label or file, text)
        return self._to(f"page {PurePosixPath(file).stem}", text)

    def _citation(self, keys: list[str], textual: bool) -> str:
        self.cited.update(keys)
        parts = []
        for key in keys:
            authors, year = self.bibliography.authors_and_year(key)
            link = f"[{year}](#cell-id={self.anchor_of_reference(key)})"
            parts.append(f"{authors} ({link})" if textual else f"{authors}, {link}")
        return ", ".join(parts) if textual else f"({'; '.join(parts)})"

    def anchor_of_reference(self, key: str) -> str:
        """JupyterLab looks for an anchor in all open notebooks, so each needs its own."""
        return cell_id(f"{key}-in-{self.page}")

    def _find(self, name: str) -> Target:
        if self.edition and name not in self.targets:
            raise UnknownMarkupError(f"a reference to {name!r}, which is nowhere in the book")
        return self.targets.get(name, Target("", "", "", ""))

    def _to(self, name: str, text: str) -> str:
        target = self._find(name)
        text = text or target.title
        if not self.edition:
            return text
        if target.page == self.page and target.cell:
            return f"[{text}](#cell-id={target.cell})"
        if self.edition.together:
            place = f"#cell-id={target.cell}" if target.cell else ""
            return f"[{text}]({target.page}.ipynb{place})"
        if self.edition.site:
            place = f"#{target.anchor}" if target.anchor else ""
            return f"[{text}]({self.edition.site.rstrip('/')}/book/{target.page}.html{place})"
        return text
