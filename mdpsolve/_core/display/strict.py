"""Figures as strict JSON holds them."""

import math
from typing import Any


def strict(item: Any) -> Any:
    """With lists for arrays, and None for each number that is not finite."""
    if isinstance(item, dict):
        return {key: strict(part) for key, part in item.items()}
    if isinstance(item, list):
        return list(map(strict, item))
    if isinstance(item, tuple):
        return tuple(map(strict, item))
    if hasattr(item, "tolist"):
        return strict(item.tolist())
    return None if isinstance(item, float) and not math.isfinite(item) else item
