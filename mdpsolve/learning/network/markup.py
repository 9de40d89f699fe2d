"""The pieces of a page in HTML. Whatever they are given stays text."""

import html
from collections.abc import Iterable, Sequence

STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1a1a1a; max-width: 50rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: break-word }
h1 { line-height: 1.2 }
h2 { margin-top: 1.8em; border-bottom: 2px solid #1a1a1a }
h3 { margin: 1.6em 0 0.4em }
h4 { margin: 1em 0 0 }
h2, h3, h4 { break-after: avoid }
.lead, .warning { padding: 0.7em 1em; border-left: 4px solid; break-inside: avoid }
.lead { font-size: 1.15em; background: #eef5fa; border-color: #0072b2 }
.warning { background: #fdf3e0; border-color: #e69f00 }
.note { color: #555; font-size: 0.9em }
.table { overflow-x: auto; margin: 1em 0 }
@media screen { /* a shadow while more of a table lies to the right */
  .table { background: linear-gradient(white, white) right / 1em 100% no-repeat local,
    linear-gradient(to left, #999, white) right / 1em 100% no-repeat }
}
table { border-collapse: collapse; font-size: 1em; font-variant-numeric: tabular-nums }
th, td { padding: 0.15em 0.6em; text-align: right; border-bottom: 1px solid #ddd }
th { vertical-align: bottom; font-size: 0.9em; border-color: #888 }
th[colspan] { text-align: center; border-left: 6px solid white }
th:first-child, td:first-child, .sheet th, .sheet td { text-align: left }
mark { background: #fbdc9c; font-weight: bold; white-space: nowrap }
li { margin-bottom: 0.3em }
.sheet table { width: 100% }
.sheet th div { width: min-content; min-width: 100% } /* a heading claims no room from the cells */
.sheet td { border: 1px solid #bbb; vertical-align: top }
.sheet td:first-child { font-weight: bold }
@media screen and (max-width: 40rem) {
  body { margin: 1rem auto; padding: 0 0.6rem }
  table { font-size: 0.8em }
  th, td { padding: 0.2em 0.3em }
  ul, ol { padding-left: 1.5em }
  .sheet td + td { white-space: nowrap }
  .sheet td:first-child { position: sticky; left: 0; background: white }
}
@page { margin: 12mm }
@media print {
  body { font-size: 10pt; max-width: none; margin: 0; padding: 0 }
  .table { overflow: visible; break-inside: avoid }
  .sheet { break-before: page; font-size: var(--printed); line-height: 1.25 }
  .sheet h2 { margin-top: 0 }
  .sheet th, .sheet td { padding: 0.15em 0.25em }
  .sheet .table { break-inside: auto }
}
"""


class Marked(str):
    """A cell that the reader should notice, also in black and white."""


def tag(name: str, text: str, kind: str = "") -> str:
    """An element, perhaps of a class in `STYLE`."""
    opening = f"{name} class={kind}" if kind else name
    text = text.replace(" ± ", "\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}")
    return f"<{opening}>{html.escape(text)}</{name}>"


def items(name: str, lines: Iterable[str]) -> str:
    """A list: ``ul`` or ``ol``."""
    return f"<{name}>{''.join(tag('li', line) for line in lines)}</{name}>"


def _cell(text: str) -> str:
    if isinstance(text, Marked):
        return f"<td>{tag('mark', f'▲{text}')}</td>"
    return tag("td", text)


def table(
    rows: Iterable[Sequence[str]], headings: Sequence[str], groups: Sequence[str] = ()
) -> str:
    """The columns after the first may fall into equal ``groups``. A wide table scrolls sideways."""
    head = "<tr>" + "".join(f"<th>{tag('div', heading)}</th>" for heading in headings) + "</tr>"
    if groups:
        span = (len(headings) - 1) // len(groups)
        spans = "".join(f"<th colspan={span}>{html.escape(group)}</th>" for group in groups)
        head = f"<tr><td></td>{spans}</tr>{head}"
    body = "\n".join(f"<tr>{''.join(map(_cell, row))}</tr>" for row in rows)
    return f"<div class=table><table><thead>{head}</thead>\n{body}</table></div>"
