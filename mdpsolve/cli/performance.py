"""What ``evaluate`` and ``simulate`` print beside a policy's cost."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING

from mdpsolve._core.display.digits import estimate, rough
from mdpsolve._core.display.units import Units
from mdpsolve._core.display.words import growth
from mdpsolve.cli import output
from mdpsolve.cli.costs import parts_text

if TYPE_CHECKING:
    from mdpsolve import Evaluation, Simulation

#: The digits of a computed mean, of a simulated one, and of a percentile.
COMPUTED, SIMULATED, PERCENTILE = 4, 3, 2


def print_performance(result: Evaluation | Simulation, units: Units) -> None:
    """How a network's server spends its time, and how long the jobs stay."""
    if result.shares is None or result.costs is None or result.growing_queues:
        return
    rate = getattr(result, "changeover_rate", None)
    shares, digits = dataclasses.asdict(result.shares), COMPUTED if rate is None else SIMULATED
    print("\nServer: " + ", ".join(f"{share:.1%} {name}" for name, share in shares.items()))
    if rate is not None:
        print(output.plain(f"Changeovers: {rough(rate, digits)} {units.per_time}"))
    if result.costs.switching or result.costs.losses:
        print(f"Cost: {parts_text(result.costs, digits)}")

    def shown(figure: float | None, digits: int = digits) -> str:
        return "none" if figure is None or not math.isfinite(figure) else rough(figure, digits)

    queues = result.queues
    columns = {
        "Queue": [queue.name for queue in queues],
        "Mean jobs": [shown(queue.mean_jobs) for queue in queues],
        "Time in system": [shown(queue.mean_sojourn_time) for queue in queues],
        "Waiting time": [shown(queue.mean_waiting_time) for queue in queues],
    }
    lost = [f"{queue.lost_share:.2%}" for queue in queues]
    if set(lost) != {f"{0:.2%}"}:
        columns["Lost"] = lost
    quantiles = [getattr(queue, "sojourn_quantiles", {}) for queue in queues]
    for share in quantiles[0]:
        columns[f"{float(share):.0%}"] = [shown(each[share], PERCENTILE) for each in quantiles]
    print()
    output.print_table([tuple(columns), *zip(*columns.values(), strict=True)])
    if units.time or quantiles[0]:
        print()
    if units.time:
        print(output.plain(f"Times are in {units.times}."))
    if quantiles[0]:
        print("50% to 99%: the lead time (time in system) within which that share of jobs is done.")
    if any(None in each.values() for each in quantiles):
        print("Where it says none, the run saw too few jobs to tell.")


def print_simulation(result: Simulation, units: Units, own: bool) -> None:
    """The whole result. With the user's ``own`` function, say how that was run."""
    cost = f"none; {growth(result.growing_queues)}"
    if result.average_cost is not None and result.half_width is not None:
        cost = estimate(result.average_cost, result.half_width)
        cost = f"{cost} {units.cost} (95% confidence)" if any(units) else f"{cost} (95% confidence)"
    effort = f"{result.steps:,} steps, seed {result.seed}, {result.seconds:.2f} s"
    rows = [("Policy", result.policy), ("Cost", cost), ("Effort", effort)]
    if result.times == "fixed":
        rows.insert(1, ("Times", "fixed: jobs and changeovers take exactly their means"))
    if own:
        how = "compiled by Numba" if result.compiled else f"in Python: {result.why_not_compiled}"
        rows.append(("Ran", how))
    output.print_table(rows)
    print_performance(result, units)
    if result.variables and not result.diverging:
        means = [(x.name, estimate(x.mean, x.half_width or 0)) for x in result.variables]
        rates = [(x.name, estimate(x.rate, x.half_width or 0)) for x in result.events]
        output.print_table(
            [("", ""), ("Variable", "Mean"), *means, ("", ""), ("Event", "Rate"), *rates]
        )
