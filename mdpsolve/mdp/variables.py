"""States that are the combinations of a few named integer variables."""

import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mdpsolve._core.errors import InputError


class Grid(Sequence[dict[str, int]]):
    """Every combination within ``ranges`` (least and greatest), with the last variable fastest."""

    def __init__(self, ranges: Mapping[str, tuple[int, int]]) -> None:
        self.ranges = dict(ranges)
        self.shape = tuple(max(high - low + 1, 0) for low, high in self.ranges.values())

    def __len__(self) -> int:
        return min(math.prod(self.shape), 2**62)

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index if isinstance(index, slice) else operator.index(index)]
        if isinstance(chosen, range):
            return [self[item] for item in chosen]
        offsets = zip(self.ranges.items(), np.unravel_index(chosen, self.shape), strict=True)
        return {name: low + int(offset) for (name, (low, _)), offset in offsets}

    def index(self, value: Any, start: int = 0, stop: int | None = None) -> int:
        """The index of a state given as a mapping, or as its values in order."""
        try:
            values = (
                [value[name] for name in self.ranges]
                if isinstance(value, Mapping)
                else np.atleast_1d(value)
            )
            offsets = [
                operator.index(x) - low
                for x, (low, _) in zip(values, self.ranges.values(), strict=True)
            ]
            found = int(np.ravel_multi_index(offsets, self.shape))
        except (KeyError, TypeError, ValueError):
            found = -1
        if found not in range(len(self))[start:stop]:
            raise InputError(f"the states have the variables and ranges {self.ranges}")
        return found

    def __repr__(self) -> str:
        return f"Grid({self.ranges})"
