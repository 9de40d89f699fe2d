"""The small types that a `Solution` and its file share."""

from dataclasses import dataclass
from typing import Literal

Criterion = Literal["average", "discounted", "finite-horizon", "total", "reach"]
Scope = Literal["truncated", "untruncated"]
Step = Literal["period", "decision", "uniformized"]


@dataclass(frozen=True)
class Truncation:
    """One step of solving a model with unbounded variables.

    ``estimate`` is the gain or value at the first state, with each such variable up to its limit. A
    variable with no least value has a pair of limits.
    """

    limits: dict[str, int | tuple[int, int]]
    states: int
    estimate: float
