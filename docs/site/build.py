"""Build the manual and the API reference as a site in build/docs: `python -m docs.site.build`.

The pages are written for a git host. This copies them, with the files that they link to, writes
the reference beside them, and runs Sphinx. The README is the front page, and its tables of pages
are the table of contents.
"""

import inspect
import re
import shutil
import sys
from pathlib import Path

from sphinx.cmd.build import build_main

from docs.site.public import AREAS, PACKAGE, Entry, area, entries, members

ROOT = Path(__file__).resolve().parents[2]
LINK = re.compile(r"(!?)\[([^\[\]]*)\]\(([^)#:\s]+)(#[^)\s]*)?\)")  # to a file, and not a URL


def contents(readme: str) -> dict[str, list[str]]:
    """Return the pages to which the README's tables link, under the heading of each table."""
    groups = {}
    for section in readme.split("\n### ")[1:]:
        title = section.partition("\n")[0]
        groups[title] = re.findall(r"^\| \[.*?\]\((docs/[\w-]+)\.md\)", section, re.M)
    return groups


def table_of_contents(readme: str) -> str:
    """Return the site's sidebar: the README's groups of pages, and then the API reference."""
    groups = contents(readme)
    groups["Reference"].append("api/index")
    lines = []
    for title, pages in groups.items():
        lines += ["", "```{toctree}", ":hidden:", f":caption: {title}", *pages, "```", ""]
    return "\n".join(lines)


def copy_page(page: Path, pages: list[Path], source: Path) -> None:
    def carry(link: re.Match[str]) -> str:
        image, text, target, anchor = link.groups(default="")
        file = (page.parent / target).resolve()
        if file == ROOT / "README.md":
            return f"{image}[{text}](/index.md{anchor})"
        if file in pages or not file.exists():  # Sphinx reports a missing file
            return link[0]
        if file.is_dir() or file.suffix == ".md":  # the site has no page for it
            return text
        copy = source / file.relative_to(ROOT)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, copy)
        return f"{image}[{text}]({target})"

    text = LINK.sub(carry, page.read_text(encoding="utf-8"))
    copy = source / page.relative_to(ROOT)
    if page == ROOT / "README.md":
        copy = source / "index.md"
        text += table_of_contents(text)
    copy.parent.mkdir(parents=True, exist_ok=True)
    copy.write_text(text, encoding="utf-8")


def heading(title: str, rule: str) -> str:
    return f"{title}\n{rule * len(title)}\n\n"


def page_name(entry: Entry) -> str:
    """Return a name that tells `Power` from `power`, even where file names have no case."""
    return f"class-{entry.path}" if inspect.isclass(entry.value) else entry.path


def reference_page(entry: Entry) -> str:
    text = heading(entry.name, "=") + f".. currentmodule:: {PACKAGE}\n\n"
    if inspect.isclass(entry.value):
        listed = ", ".join(members(entry.value))
        signature = "" if entry.exported else "()"  # users get one, and never make one
        text += f".. autoclass:: {entry.path}{signature}\n"
        return text + (f"   :members: {listed}\n" if listed else "")
    if inspect.ismodule(entry.value):
        return text + f".. automodule:: {entry.path}\n"
    if inspect.isroutine(entry.value):
        return text + f".. autofunction:: {entry.path}\n"
    return text + f".. autodata:: {entry.path}\n   :no-value:\n"


def write_reference(folder: Path) -> None:
    folder.mkdir()
    index = heading("API reference", "=") + (
        f".. module:: {PACKAGE}\n\nThese are attributes of ``{PACKAGE}``, which the examples "
        "import as ``wl``, and the classes that they return. Nothing else is public.\n\n"
    )
    ordered = sorted(entries(), key=lambda entry: (not entry.exported, entry.name.casefold()))
    for title in dict.fromkeys(AREAS.values()):
        rows, pages = "", ""
        for entry in [entry for entry in ordered if area(entry) == title]:
            (folder / f"{page_name(entry)}.rst").write_text(reference_page(entry), encoding="utf-8")
            about = " ".join(entry.docstring.partition("\n\n")[0].split())
            shown = f"wl.{entry.name}" if entry.exported else entry.name
            rows += f"   * - :py:obj:`{shown} <{entry.path}>`\n     - {about}\n"
            pages += f"   {page_name(entry)}\n"
        index += heading(title, "-")
        index += f".. list-table::\n   :class: names\n\n{rows}\n"
        index += f".. toctree::\n   :hidden:\n\n{pages}\n"
    (folder / "index.rst").write_text(index, encoding="utf-8")


def main() -> int:
    source, site = ROOT / "build" / "docs-source", ROOT / "build" / "docs"
    for folder in (source, site):
        shutil.rmtree(folder, ignore_errors=True)
    pages = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    for page in pages:
        copy_page(page, pages, source)
    write_reference(source / "api")
    options = ["--quiet", "--fail-on-warning", "--conf-dir", str(Path(__file__).parent)]
    options += ["--doctree-dir", str(source / ".doctrees")]
    status = build_main([*options, str(source), str(site)])
    print(f"Open {site / 'index.html'}" if status == 0 else "The site has warnings: see above.")
    return status


if __name__ == "__main__":
    sys.exit(main())
