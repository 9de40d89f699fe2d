"""The TOML file of an event model. Its schema checks shapes and limits, and `EventModel` the rest."""

import unicodedata
from typing import Annotated, Any

from pydantic import AfterValidator, Field, StrictInt

from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import LARGEST, label, listed
from mdpsolve._core.files.schema import Schema, parse
from mdpsolve.models.events.cells import MAX_JUMP
from mdpsolve.models.events.decisions import MAX_ACTIONS

#: Limits on a file's variables, on its events or policies, and on the ends of a variable's range.
MAX_VARIABLES, MAX_EVENTS, MAX_END = 30, 200, 10**9


def _formula(value: Any) -> Any:
    if not (isinstance(value, str) or (isinstance(value, int | float) and abs(value) <= LARGEST)):
        raise ValueError(f"must be a formula in quotes, or a number within {LARGEST:g} of 0")
    return value


def _rate(value: Any) -> Any:
    if not isinstance(_formula(value), str) and value < 0:
        raise ValueError(f"must be 0 or more, not {value}")
    return value


def _jump(value: Any) -> Any:
    if not isinstance(_formula(value), str) and (value % 1 or abs(value) > MAX_JUMP):
        raise ValueError(f"must be a whole number within {MAX_JUMP:,} of 0, not {value}")
    return value


def _choices(values: Any) -> list[Any]:
    if not 0 < len(listed(values, "it")) <= MAX_ACTIONS:
        raise ValueError(f"must list at least 1 action, and at most the limit of {MAX_ACTIONS:,}")
    if not all(isinstance(x, str | int | float) and _formula(x) is x for x in values):
        raise ValueError("each must be a label in quotes, or a number")
    return [unicodedata.normalize("NFC", x).strip() if isinstance(x, str) else x for x in values]


def _actions(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _choices(values) for name, values in value.items()}
    return _choices(value)


def _policy(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _formula(part) for name, part in value.items()}
    return _formula(value)


_Formula = Annotated[Any, AfterValidator(_formula)]
_End = Annotated[StrictInt, Field(ge=-MAX_END, le=MAX_END)]


class _Variable(Schema):
    least: _End | None = None
    greatest: _End | None = None


class _Event(Schema):
    name: Annotated[Any, AfterValidator(lambda name: label(name, "it"))]
    rate: Annotated[Any, AfterValidator(_rate)]
    effect: dict[str, Annotated[Any, AfterValidator(_jump)]]
    cost: _Formula = 0.0

    @classmethod
    def hint(cls, key: str) -> str:
        return "; move it above the first [[events]]" if key in _Model.model_fields else ""


class _Model(Schema):
    actions: Annotated[Any, AfterValidator(_actions)]
    allowed: _Formula = True
    cost: _Formula
    parameters: dict[str, _Formula] = Field(default_factory=dict)
    variables: dict[str, _Variable] = Field(max_length=MAX_VARIABLES)
    policies: dict[str, Annotated[Any, AfterValidator(_policy)]] = Field(
        default_factory=dict, max_length=MAX_EVENTS
    )
    events: list[_Event] = Field(max_length=MAX_EVENTS)

    @classmethod
    def hint(cls, key: str) -> str:
        return (
            "; an event model has no such key, and a network no events" if key in _NETWORK else ""
        )


_NETWORK = "demand_points", "edges", "switching_rate"


def is_event_model(document: dict[str, Any]) -> bool:
    """Whether a parsed file is meant for one, even if it lacks its events."""
    return "events" in document or ("variables" in document and "demand_points" not in document)


def arguments(document: Any) -> dict[str, Any]:
    """The arguments of the `EventModel` that a parsed file describes, with those of each `Event`."""
    model = parse(_Model, document)
    names = [event.name for event in model.events]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"events: two have the name {twice[0]!r}")
    ranges = {name: (ends.least, ends.greatest) for name, ends in model.variables.items()}
    return dict(model, variables=ranges, events=list(map(dict, model.events)))
