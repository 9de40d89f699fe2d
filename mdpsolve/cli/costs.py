"""The lines about a network's cost that several commands print."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import mdpsolve
from mdpsolve._core.display import digits
from mdpsolve._core.display.units import units_of
from mdpsolve._core.display.words import counted
from mdpsolve.cli import output

if TYPE_CHECKING:
    from mdpsolve import Network
    from mdpsolve.optimum.cost import Cost
    from mdpsolve.simulation.performance import CostParts


def cost_rows(
    result: Cost, title: str, network: Network, rtol: float | None = None
) -> list[tuple[str, str]]:
    """The lines that describe a cost. One without bounds has the digits of its tolerance."""
    from mdpsolve.models.network.states.state_space import describe_limits
    from mdpsolve.optimum.cost import cost_text

    finite = any(point.capacity for point in network.demand_points)
    scope = "no truncation" if finite else "unlimited queues"
    scope = scope if result.truncate is None else describe_limits(result.truncate)
    cost, kind, width = cost_text(result), result.average_cost_kind, result.relative_width
    if result.average_cost and result.lower is None and result.converged and rtol:
        cost = digits.figure(result.average_cost, rtol * result.average_cost / 2)
    if cost is not None and any(units := units_of(network)):
        cost = f"{cost} {units.cost}"
    note = "too wide for an estimate" if kind == "midpoint" else kind
    rows = [(title, "none" if cost is None else f"{cost} ({note}; {scope})")]
    if result.lower is not None or result.upper is not None:
        bounds = digits.interval(result.lower, result.upper)
        rows.append(("Proven bounds", bounds + (f", relative width {width:.2g}" if width else "")))
    if isinstance(result, mdpsolve.Optimum):
        rows.append(("Proofs", f"lower: {result.lower_proof}, upper: {result.upper_proof}"))
    states = f"{result.states:,} states, " if result.states else ""
    return [*rows, ("Effort", f"{states}{result.seconds:.2f} s")]


def print_next_step(result: Cost) -> None:
    """Say where to turn, if the bounds are too wide to give a cost."""
    from mdpsolve.optimum.cost import next_step

    if step := next_step(result):
        print(f"\n{step}.")


def note_free_losses(result: Cost, network: Network) -> None:
    """Warn if a truncation turns away, free of charge, jobs whose loss has a cost."""
    from mdpsolve.models.network.network import dynamics
    from mdpsolve.models.network.states.state_space import box_jobs

    if result.truncate is not None:
        limits = zip(
            network.demand_points, box_jobs(dynamics(network), result.truncate), strict=True
        )
        if names := [p.name for p, jobs in limits if p.loss_cost and jobs < (p.capacity or 0)]:
            output.warn(
                f"warning: --truncate is below the capacity of {', '.join(map(repr, names))}, "
                "so jobs turned away there are not charged their loss_cost"
            )


def parts_text(costs: CostParts, places: int) -> str:
    """A cost's parts, in words."""
    return ", ".join(
        f"{digits.rough(part, places)} for {name}" for name, part in vars(costs).items()
    )


def model_row(network: Network, model: Path) -> tuple[str, str]:
    """The line that describes a model."""
    counts = {"demand point": len(network.demand_points), "stage": len(network.stages)}
    size = ", ".join(counted(count, noun) for noun, count in counts.items())
    text = f"{model}: {size}, load {network.traffic_intensity:.3g}"
    allowed = {"switches": network.interrupt_switches, "jobs": network.interrupt_jobs}
    if whole := [name for name, interrupted in allowed.items() if not interrupted]:
        text += f"; {' and '.join(whole)} are never interrupted"
    return "Model", text


def note_blind(network: object, names: Iterable[str], as_json: bool) -> None:
    """Say which built-in heuristics take no account of a part of the model."""
    from mdpsolve.models.network.network import dynamics
    from mdpsolve.policies.network.registry import built_in

    if not isinstance(network, mdpsolve.Network):
        return
    blind, extras = [name for name in names if built_in(name)], dynamics(network).extras
    if blind and extras:
        who = f"{blind[0]} ignores" if len(blind) == 1 else "the heuristics ignore"
        (output.warn if as_json else print)(f"Note: {who} {' and '.join(extras)} when deciding.")
