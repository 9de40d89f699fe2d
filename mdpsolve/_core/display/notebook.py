"""Results as HTML tables, which is how a notebook shows them."""

import dataclasses
import html
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar


def _cell(value: Any) -> str:
    if isinstance(value, Mapping):
        return as_html(value)
    text = f"{value:.7g}" if isinstance(value, float) else "" if value is None else str(value)
    # A pair of $ would be read as mathematics.
    return html.escape(text).replace("$", "<span>$</span>")


def html_table(rows: Iterable[Iterable[Any]], header: Iterable[str] = ()) -> str:
    """Rows of cells, in which text stays text."""
    lines = ["".join(f"<th>{_cell(name)}</th>" for name in header)]
    lines += ("".join(f"<td>{_cell(value)}</td>" for value in row) for row in rows)
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines if line) + "</table>"


def as_html(fields: Mapping[str, Any]) -> str:
    """Single figures in one table, and each group or list of records in one of its own."""
    single, parts = list[tuple[str, Any]](), []
    for name, value in fields.items():
        if value is None:
            continue
        title = f"<p><b>{_cell(name)}</b></p>"
        if isinstance(value, Mapping):
            parts.append(title + as_html(value))
        elif not isinstance(value, list | tuple):
            single.append((name, value))
        elif value and isinstance(value[0], Mapping):
            parts.append(title + html_table((record.values() for record in value), value[0]))
        elif value:
            shown = (
                f"{item:.7g}" if isinstance(item, float) else str(item)[:40] for item in value[:8]
            )
            single.append((name, ", ".join([*shown, "…"] if len(value) > 8 else shown)))
    return html_table(single) + "".join(parts)


class Shown:
    """For a result with ``to_dict``."""

    def to_dict(self) -> dict[str, Any]:
        """The figures, as the command line's ``--json`` prints them."""
        return dataclasses.asdict(self)  # type: ignore[call-overload]

    def _repr_html_(self) -> str:
        return as_html(self.to_dict())


Result = TypeVar("Result", bound=Shown)


class Several(tuple[Result, ...]):
    """A tuple of results, which shows as one table."""

    def _repr_html_(self) -> str:
        records = [result.to_dict() for result in self]
        return html_table((record.values() for record in records), records[0] if records else ())
