"""What MkDocs needs beyond the pages, which are written to read well as plain Markdown."""

import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

import mdpsolve

ROOT = Path(__file__).parents[1]
#: On these pages, x_i outside code has a subscript.
MATHEMATICAL = {"certificates.md", "glossary.md"}
SUBSCRIPT = re.compile(r"(<math.*?</math>|`[^`]*`)|(?<=\S)_(?:\{(.*?)\}|([a-zA-Z0-9]+|π))")


def on_files(files, config):
    """Add the README as the home page, the studies' tables, and the reference from docstrings."""
    home = re.sub(r'(\]\(|src=")docs/', r"\1", (ROOT / "README.md").read_text("utf-8"))
    reference = ["# Python in full", *(f"::: mdpsolve.{name}" for name in mdpsolve.__all__)]
    pages = {"index.md": home, "reference.md": "\n\n".join(reference)}
    pages["CITATION.cff"] = (ROOT / "CITATION.cff").read_bytes()
    for path in ROOT.glob("validation/results/*/*"):
        pages[path.relative_to(ROOT / "validation").as_posix()] = path.read_bytes()
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown, page, **_):
    """Turn formulas into MathML, so that reading them needs no script and no network."""
    markdown = re.sub(
        r"^\$\$\n(.*)\n\$\$$",
        lambda found: convert(found[1], display="block"),
        markdown.replace("](../validation/", "]("),
        flags=re.M,
    )
    if page.file.src_uri in MATHEMATICAL:
        return SUBSCRIPT.sub(
            lambda found: found[1] or f"<sub>{found[2] or found[3]}</sub>", markdown
        )
    return markdown
