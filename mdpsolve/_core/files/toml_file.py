"""Reading TOML that people typed."""

import itertools
import os
import re
import shlex
import tomllib
from typing import Any

from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import COMMA_CURE
from mdpsolve._core.files.disk import PathLike, is_spreadsheet, read_text

#: The most parts of a dotted key, and the most brackets within each other.
MAX_NESTING = 32
#: Strings and comments. One that is not closed matches too, so that nothing is scanned twice.
_TOML_TEXT = re.compile(
    r'"""(?:\\.|[^"\\]|"(?!""))*+"{0,5}|"(?:\\.|[^"\\\n])*+"?|'
    r"'''(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+",
    re.DOTALL,
)
_TOML_CURES = [
    (r"[“”‘’]", 'use straight quotes, as in "name"'),
    (r"=\s*[+-]?\d+,\d", COMMA_CURE),
    (r"[=\[,]\s*[+-]?(\.\d|\d+\.(?!\d))", "put a digit on both sides of the point, as in 0.5"),
    (r"[=\[,]\s*[\d.]+\s*/", 'put a fraction in quotes, as in "1/3"'),
    (r"[\u00a0\u2000-\u200b\u202f]", "replace the invisible or non-breaking space"),
    (r"\u2212", "use a plain hyphen for a minus sign"),
    (r"^\s*\w+\s*:", "write key = value"),
    (r"[=\[,]\s*[^\W\d]", 'put text in quotes, as in "name"'),
]


def read_toml(path: PathLike) -> dict[str, Any]:
    """Read a TOML file. A syntax error shows its line and, for common slips, the cure."""
    try:
        return _parse_toml(read_text(path))
    except InputError:
        if not is_spreadsheet(path):
            raise
    raise InputError(
        "this is a spreadsheet, and not a model file. Make a model of it with: mdpsolve import "
        f"{shlex.quote(os.fspath(path))} --changeovers TIMES --out line.toml "
        "(in Python, Network.from_tables)"
    )


def _check_nesting(text: str) -> None:
    """Before parsing, whose time and memory grow as the square of a key's depth."""
    marks = re.sub(r"[^][{}.,=\n]+", "", _TOML_TEXT.sub("", text))
    depths = itertools.accumulate({"[": 1, "{": 1, "]": -1, "}": -1}.get(mark, 0) for mark in marks)
    if "." * MAX_NESTING in marks or max(depths, default=0) > MAX_NESTING:
        raise InputError(f"its keys or brackets are nested deeper than the limit of {MAX_NESTING}")


def _parse_toml(text: str) -> dict[str, Any]:
    _check_nesting(text)
    try:
        return tomllib.loads(text)
    except ValueError as error:
        message = f"not valid TOML: {error}"
        if match := re.search(r"at line (\d+)", str(error)):
            line = text.split("\n")[int(match[1]) - 1]
            cures = (cure for pattern, cure in _TOML_CURES if re.search(pattern, line))
            message += f": {line.strip()[:80]!r}"
            if not str(error).startswith("Cannot"):
                message += next((f"; {cure}" for cure in cures), "")
            elif re.match(r"\s*\[\w", line):
                message += "; each section of a list takes double brackets, as in [[demand_points]]"
        raise InputError(message) from None
