"""A model's units of time and money, as they stand in a sentence or a heading."""

from typing import NamedTuple

#: Labels that take an s. Any other may be a symbol, or in another language.
_NOUNS = "second", "minute", "hour", "shift", "day", "week", "month", "year"


class Units(NamedTuple):
    """The labels that a user gave, if any."""

    time: str | None = None
    currency: str | None = None

    @property
    def per_time(self) -> str:
        """As in "per hour"."""
        return f"per {self.time or 'unit of time'}"

    @property
    def times(self) -> str:
        """As in "hours"."""
        return f"{self.time}s" if self.time in _NOUNS else self.time or "units of time"

    @property
    def cost(self) -> str:
        """As in "EUR per hour"."""
        return f"{self.currency} {self.per_time}" if self.currency else self.per_time

    def cost_heading(self, heading: str) -> str:
        """As in "Cost (EUR per hour)". Without labels, it stays as it is."""
        return f"{heading} ({self.cost})" if self.time or self.currency else heading

    def time_heading(self, heading: str) -> str:
        """As in "Time (hours)"."""
        return f"{heading} ({self.times})" if self.time else heading


def units_of(model: object) -> Units:
    """Only a network has any."""
    return Units(getattr(model, "time_unit", None), getattr(model, "currency", None))
