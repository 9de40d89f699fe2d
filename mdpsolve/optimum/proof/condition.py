"""What every proof comes down to, for any kind of model."""

from dataclasses import dataclass
from typing import Any

from mdpsolve._core.display.notebook import Shown


@dataclass(frozen=True)
class Condition(Shown):
    """One inequality of a certificate: it holds if ``left <= right``."""

    name: str
    statement: str
    left: float
    right: float

    @property
    def holds(self) -> bool:
        """Whether it is met. NaN never is."""
        return bool(self.left <= self.right)

    def to_dict(self) -> dict[str, Any]:
        """The fields, and ``holds``."""
        return super().to_dict() | {"holds": self.holds}
