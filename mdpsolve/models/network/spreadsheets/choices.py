"""What the user has said about the tables, and what they are told in return."""

import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

#: The description of a column that its user has said to ignore.
ASKED = "IGNORED: as asked"


@dataclass(frozen=True)
class Choices:
    """The keywords of `Network.from_tables`, unchecked."""

    columns: Mapping[str, str] | None = None
    time_unit: str | None = None
    changeover_unit: str | None = None
    hours_per: Mapping[str, float | str] | None = None
    decimal: str | None = None
    symmetric: bool = False
    zero_time: float | None = None
    changeover_phases: int = 1
    service_phases: int = 1
    #: Whether messages speak of flags, and not of keywords.
    shell: bool = False

    def name(self, keyword: str) -> str:
        """A keyword, as its user knows it."""
        flag = "--column" if keyword == "columns" else f"--{keyword.replace('_', '-')}"
        return flag if self.shell else keyword

    def spell(self, keyword: str, value: object) -> str:
        """A keyword with a value, as its user would type it."""
        if not self.shell:
            return f"{keyword}={value!r}"
        if isinstance(value, dict):
            value = "=".join(map(str, *value.items()))
        return self.name(keyword) + ("" if value is True else f" {shlex.quote(str(value))}")


class Reading(NamedTuple):
    """How a column, or a whole matrix, was read. Its ``meaning`` is None if it was ignored."""

    table: str
    column: str
    meaning: str | None
    unit: str | None
    description: str


@dataclass
class Account:
    """How the tables were read, and what was assumed."""

    readings: list[Reading] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    time_unit: str | None = None

    def warnings(self) -> list[str]:
        """The notes, after the columns that were ignored unasked."""
        ignored = (r for r in self.readings if r.meaning is None and r.description != ASKED)
        return [*(f"{r.table}: {r.column}: {r.description}" for r in ignored), *self.notes]
