"""A comparison as a table, for a terminal or a file. It is made from `Comparison.to_dict`."""

from pathlib import Path
from typing import Any

from mdpsolve._core.display import digits, tables
from mdpsolve._core.display.units import Units
from mdpsolve._core.display.words import growth
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.disk import PathLike, write_text

_TITLE = "Long-run average cost. Simulated figures have 95% intervals"
_COLUMNS = (
    *("policy", "method", "average_cost", "half_width", "lower", "upper", "gap"),
    *("excess", "excess_half_width", "diverging"),
)


def _optimum(best: dict[str, Any]) -> tuple[str, str]:
    """Its cost, and what is proven of it."""
    cost, lower, upper = best["average_cost"], best["lower"], best["upper"]
    proof = f"proven in {digits.interval(lower, upper)}"
    if lower is None and upper is None:
        proof = "nothing proven"
    if None not in (cost, lower, upper) and not digits.is_wide(lower, upper):
        return digits.bounded(cost, lower, upper), proof
    if best["converged"] and best.get("average_cost_kind") != "midpoint":
        return f"about {digits.rough(cost, 4)}", f"an estimate; {proof}"
    return "unknown", proof


def _entry(entry: dict[str, Any]) -> list[str]:
    if entry["diverging"]:
        return [entry["policy"], "none", growth(entry["growing_queues"]), "", ""]
    method = entry["method"] + (f", ± {entry['half_width']:.2g}" if entry["half_width"] else "")
    gap = "" if entry["gap"] is None else f"{entry['gap']:z.1%}"
    excess = entry["excess"]
    paired = "" if excess is None else f"{excess:+.3g} ± {entry['excess_half_width']:.2g}"
    places = 4 if entry["method"] == "chain" else 5  # a chain has settled to a relative 1e-3
    return [entry["policy"], f"{entry['average_cost']:.{places}g}", method, gap, paired]


def lines(figures: dict[str, Any]) -> tables.Lines:
    """The table for people to read."""
    best, entries = figures["optimal"], figures["policies"]
    cost = Units(figures["time_unit"], figures["currency"]).cost_heading("Cost")
    header = ["Policy", cost, "Method", "Gap", f"Above {entries[0]['policy']} (paired runs)"]
    table = [header, ["optimum", *_optimum(best), "", ""], *map(_entry, entries)]
    if not any(entry["half_width"] for entry in entries):  # no runs were paired
        table = [row[:-1] for row in table]
    if best.get("costs"):
        table[0] += ["Holding", "Switching", "Losses"]
        for row, costs in zip(table[1:], (item["costs"] for item in (best, *entries)), strict=True):
            known = costs is not None and row[1] != "unknown"
            row += [f"{part:.3g}" for part in costs.values()] if known else [""] * 3
    return table


def _records(figures: dict[str, Any]) -> list[list[Any]]:
    """The table for programs to read."""
    best = figures["optimal"] | {"policy": "optimum", "method": None}
    if _optimum(best)[0] == "unknown":
        best["average_cost"] = None
    parts = list(best.get("costs") or ())
    rows = [
        [*map(item.get, _COLUMNS), *map((item.get("costs") or {}).get, parts)]
        for item in (best, *figures["policies"])
    ]
    return [[*_COLUMNS, *parts], *rows]


def check_format(path: PathLike) -> str:
    """The format that a file's name asks for."""
    if (suffix := Path(path).suffix.lower()) not in (".csv", ".md", ".tex"):
        raise InputError(f"{path}: the name must end in .csv, .md or .tex")
    return suffix


def write(figures: dict[str, Any], path: PathLike) -> None:
    """See `Comparison.write`."""
    if (suffix := check_format(path)) == ".csv":
        write_text(path, tables.as_csv(_records(figures)))
    else:
        form = tables.as_markdown if suffix == ".md" else tables.as_latex
        write_text(path, form(_TITLE, lines(figures)))
