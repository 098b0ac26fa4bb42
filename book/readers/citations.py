"""Citations and references, in the style of the pages."""

from pathlib import Path

from pybtex.backends.markdown import Backend
from pybtex.database import parse_file
from pybtex.style.formatting.plain import Style

from .markup import UnknownMarkupError


class Bibliography:
    def __init__(self, path: Path) -> None:
        self.entries = parse_file(path).entries
        self.style = Style()  # made once, as it searches all installed packages for its plugins

    def authors_and_year(self, key: str) -> tuple[str, str]:
        if key not in self.entries:
            raise UnknownMarkupError(f"a citation of {key!r}, which references.bib lacks")
        entry = self.entries[key]
        names = [
            " ".join(map(str, person.rich_prelast_names + person.rich_last_names))
            for person in entry.persons.get("author") or entry.persons["editor"]
        ]
        authors = " and ".join(names) if len(names) < 3 else f"{names[0]} *et al.*"
        return authors, entry.fields["year"]

    def reference(self, key: str) -> str:
        text = self.style.format_entry(key, self.entries[key]).text
        return " ".join(text.render(Backend()).split())
