"""Parsing those of a model's fields that are text, each under the name that its errors show."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import LARGEST, instance
from mdpsolve.models.events.formulas import TextFormula
from mdpsolve.models.events.parser import Scope, parse_formula


def parameter_values(parameters: Any) -> dict[str, float]:
    """The parameters as numbers. One that is text, such as "1/3", is worked out."""
    instance(parameters, Mapping, "parameters")
    values, nameless = {}, Scope({}, {}, {})
    for name, value in parameters.items():
        what = f"parameter {name!r}"
        if isinstance(value, str):
            value = parse_formula(value, nameless, what)(None)
        if not (isinstance(value, numbers.Real) and abs(value) <= LARGEST):  # type: ignore[operator]
            raise InputError(f"{what} must be a number within {LARGEST:g} of 0, not {value!r}")
        values[name] = int(value) if isinstance(value, numbers.Integral) else float(value)
    return values


class Reader:
    """Numbers and functions pass through it. A formula from another model is parsed again."""

    def __init__(
        self,
        ranges: Mapping[str, tuple[Any, ...]],
        parameters: Mapping[str, float],
        decisions: Mapping[str, Sequence[Any]],
    ) -> None:
        self.ranges, self.decisions = ranges, decisions
        # Variables that only functions read may have any names, so the scope may have to wait.
        has_names = parameters or "action" not in decisions
        self.scope = Scope(ranges, parameters, decisions) if has_names else None

    def formula(self, given: Any, what: str, gives: Sequence[Any] | None = None) -> Any:
        """See `parse_formula`."""
        text = given.text if isinstance(given, TextFormula) else given
        if not isinstance(text, str):
            return given
        self.scope = self.scope or Scope(self.ranges, {}, self.decisions)
        return parse_formula(text, self.scope, what, gives)

    def event(self, event: Any) -> Any:
        """An `Event`, with its formulas parsed."""
        parts = event.rate, event.cost, *event.effect.values()
        if not any(isinstance(part, str | TextFormula) for part in parts):
            return event
        where = f"event {event.name!r}: its"
        rate = self.formula(event.rate, f"{where} rate")
        effect = {
            name: self.formula(change, f"{where} effect on {name!r}")
            for name, change in event.effect.items()
        }
        cost = self.formula(event.cost, f"{where} cost")
        return dataclasses.replace(event, rate=rate, effect=effect, cost=cost)

    def policies(self, rules: Any) -> dict[str, Any]:
        """By name: a function, a formula, or a formula for each decision."""
        instance(rules, Mapping, "policies")
        return {name: self._policy(rule, f"policy {name!r}") for name, rule in rules.items()}

    def _policy(self, rule: Any, what: str) -> Any:
        if callable(rule) and not isinstance(rule, TextFormula):
            return rule
        names = self.decisions.keys()
        if "action" in names:
            return self._decision(rule, what, "action")
        if not isinstance(rule, Mapping) or rule.keys() != names:
            raise InputError(f"{what} needs a table with a formula for each of {', '.join(names)}")
        return {name: self._decision(rule[name], f"{what}: {name}", name) for name in names}

    def _decision(self, rule: Any, what: str, name: str) -> Any:
        text = str(rule) if isinstance(rule, numbers.Real) else rule
        if not isinstance(text, str | TextFormula):
            raise InputError(f"{what} must be one formula")
        return self.formula(text, what, self.decisions[name])
