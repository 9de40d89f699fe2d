"""What the user has said about the tables."""

import shlex
from collections.abc import Mapping
from dataclasses import dataclass

from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import flag, instance, whole
from mdpsolve.models.network.demand_point import MAX_PHASES


@dataclass(frozen=True)
class Choices:
    """The keywords of `Network.from_tables`."""

    columns: Mapping[str, str] | None = None
    time_unit: str | None = None
    changeover_unit: str | None = None
    hours_per: Mapping[str, float | str] | None = None
    decimal: str | None = None
    symmetric: bool = False
    zero_time: float | None = None
    changeover_phases: int = 1
    service_phases: int = 1
    interruptions: bool = True
    #: Whether messages speak of flags, and not of keywords.
    shell: bool = False

    def __post_init__(self) -> None:
        flag(self.interruptions, "interruptions")
        for keyword in ("columns", "hours_per"):
            if (value := getattr(self, keyword)) is not None:
                instance(value, Mapping, keyword)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"{self.name('decimal')} must be '.' or ',', not {self.decimal!r}")
        for keyword in ("changeover_phases", "service_phases"):
            if whole(getattr(self, keyword), self.name(keyword), 1) > MAX_PHASES:
                raise InputError(f"{self.name(keyword)} must be at most {MAX_PHASES}")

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
