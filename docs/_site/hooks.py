"""MkDocs hooks that turn Markdown written for a git host into the site.

They add the pages that live outside docs/, point links at them, and turn `math` blocks into
MathML, which browsers draw without a script.
"""

import base64
import json
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+(?=[)#])")  # The path of a relative link.
MATH = re.compile(r"^```math\n(.*?)^```", re.S | re.M)
OUTPUT = "{.text .output .no-copy}"  # The style of what an example prints.


def site_path(path: str) -> str:
    """Where a file of the repository is in the site."""
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    if (ROOT / path).is_dir():
        path += "/README.md"
    return path.replace("README.md", "index.md").removesuffix(".ipynb").removesuffix(".md") + ".md"


def resolve(link: str, source: str) -> str:
    """The path in the repository to which a link in the file `source` leads."""
    return posixpath.normpath(posixpath.join(posixpath.dirname(source), link))


def relink(markdown: str, source: str) -> str:
    folder = posixpath.dirname(site_path(source)) or "."
    return LINK.sub(
        lambda link: posixpath.relpath(site_path(resolve(link[0], source)), folder), markdown
    )


def fenced(text: str, language: str) -> str:
    return f"````{language}\n{text.rstrip()}\n````"


def output_markdown(output: dict[str, Any], figures: list[bytes], stem: str) -> str:
    """One stored output of a notebook. A figure is appended to `figures`."""
    data = output.get("data", {})
    if "image/png" in data:
        figures.append(base64.b64decode("".join(data["image/png"])))
        return f"![The figure that the code above draws]({stem}-{len(figures)}.png)"
    text = output["text"] if "text" in output else data["text/plain"]
    return fenced("".join(text), OUTPUT)


def notebook_files(source: str) -> Iterator[tuple[str, str | bytes]]:
    """The page and the figures of a notebook, from its stored outputs. Nothing is executed."""
    parts, figures, stem = [], [], Path(source).stem
    for cell in json.loads((ROOT / source).read_text("utf-8"))["cells"]:
        text = "".join(cell["source"])
        parts.append(
            fenced(text, "python") if cell["cell_type"] == "code" else relink(text, source)
        )
        parts += [output_markdown(output, figures, stem) for output in cell.get("outputs", [])]
    parts.append(f"[Download this notebook]({stem}.ipynb)")
    yield site_path(source), "\n\n".join(parts)
    yield source, (ROOT / source).read_bytes()
    for number, figure in enumerate(figures, 1):
        yield f"notebooks/{stem}-{number}.png", figure


def linked_sources(pages: list[str]) -> set[str]:
    """The files outside docs/ that pages link to and that are no pages, such as examples."""
    linked = {
        resolve(link, page)
        for page in pages
        for link in LINK.findall((ROOT / page).read_text("utf-8"))
    }
    return {
        path
        for path in linked
        if (ROOT / path).is_file()
        and not path.startswith("docs/")
        and not path.endswith((".md", ".ipynb"))
    }


def on_files(files: Files, config: MkDocsConfig) -> Files:
    def add(path: str, content: str | bytes, **options: Any) -> None:
        files.append(File.generated(config, path, content=content, **options))

    outside = ["README.md", "CONTRIBUTING.md", "notebooks/README.md"]
    inside = [f"docs/{file.src_uri}" for file in files.documentation_pages()]
    for source in outside:
        add(site_path(source), relink((ROOT / source).read_text("utf-8"), source))
    for notebook in sorted(ROOT.glob("notebooks/*.ipynb")):
        for path, content in notebook_files(f"notebooks/{notebook.name}"):
            add(path, content)
    for source in sorted(linked_sources(outside + inside)):
        code = fenced((ROOT / source).read_text("utf-8"), Path(source).suffix[1:])
        add(site_path(source), f"# {source}\n\n{code}", inclusion=InclusionLevel.NOT_IN_NAV)
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    if not page.file.generated_by:
        markdown = relink(markdown, f"docs/{page.file.src_uri}")
        markdown = markdown.replace("\n```text\n", f"\n```{OUTPUT}\n")
    return MATH.sub(
        lambda block: f'<div class="formula">{convert(block[1], display="block")}</div>', markdown
    )
