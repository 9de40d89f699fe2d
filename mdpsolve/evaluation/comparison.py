"""Several policies side by side, and beside the optimum."""

from __future__ import annotations

import dataclasses
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

from mdpsolve._core import defaults
from mdpsolve._core.budget import Budget, Progress, real
from mdpsolve._core.display.notebook import Shown, as_html
from mdpsolve._core.display.units import units_of
from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import rounded, whole
from mdpsolve._core.files.disk import PathLike
from mdpsolve.evaluation import comparison_table
from mdpsolve.evaluation.kinds import ModelOrFile, model_from, system_of
from mdpsolve.evaluation.simulate import simulate_system
from mdpsolve.mdp.solution import Solution
from mdpsolve.models.system import PolicySpec, is_optimal
from mdpsolve.optimum.cost import readable
from mdpsolve.simulation import race, runs
from mdpsolve.simulation.performance import CostParts, EventRate, QueueMeans, VariableMean

if TYPE_CHECKING:
    from mdpsolve.evaluation.kinds import Evaluation, Optimum


@dataclass(frozen=True)
class Entry:
    """One policy in a `Comparison`. A diverging policy has no figures."""

    policy: str
    #: ``"chain"`` is an estimate from the policy's chain, grown until its cost settled to 1e-3.
    method: Literal["closed-form", "chain", "simulated"]
    average_cost: float | None
    #: Of the 95% interval, for a simulated cost.
    half_width: float | None
    #: The cost above the optimum, as a share of its size, if the optimum met its tolerance.
    gap: float | None = None
    #: The cost less that of the first policy, from simulations with the same arrivals.
    excess: float | None = None
    excess_half_width: float | None = None
    diverging: bool = False
    growing_queues: tuple[str, ...] = ()
    costs: CostParts | None = None
    queues: tuple[QueueMeans, ...] = ()
    variables: tuple[VariableMean, ...] = ()
    events: tuple[EventRate, ...] = ()


@dataclass(frozen=True)
class Comparison(Shown):
    """Several policies side by side, and beside the optimum, from `compare`.

    Attributes
    ----------
    optimal : Optimum or Solution
        The optimum of a network, or of an event model. It may have fallen short of its tolerance,
        or have no proof: see its ``converged``, ``lower`` and ``upper``.
    policies : tuple
        An entry for each policy, from best to worst, with these attributes:

        - ``policy``: its name.
        - ``method``: ``"closed-form"``, ``"simulated"``, or ``"chain"`` for an estimate from
          its Markov chain, grown until the cost settled to a relative 1e-3.
        - ``average_cost``, and for a simulated cost the ``half_width`` of its 95% interval.
        - ``gap``: ``(average_cost - optimum) / abs(optimum)``, if the optimum met its tolerance
          and is not 0.
        - ``excess`` and ``excess_half_width``: its cost less that of the first policy, from
          simulations with the same arrivals. None if only one of the two was cut short.
        - ``costs`` and ``queues``, as in an `Evaluation`; or for an event model ``variables``
          and ``events``, as in a `Simulation`, from which they always come.
        - ``diverging`` and ``growing_queues``. A diverging policy has None for every figure.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> (entry,) = mdpsolve.compare(network, ["polling"], steps=10_000).policies
    >>> print(entry.method, f"{entry.gap:.1f}")
    closed-form 0.4
    """

    optimal: Optimum | Solution
    policies: tuple[Entry, ...]

    def to_dict(self) -> dict[str, Any]:
        """The figures, as the command line's ``--json`` prints them."""
        entries = [dataclasses.asdict(entry) for entry in self.policies]
        units = units_of(getattr(self.optimal, "network", None))
        labels = {"time_unit": units.time, "currency": units.currency}
        return {"optimal": self.optimal.to_dict(), "policies": entries, **labels}

    def write(self, path: PathLike) -> None:
        """Write the table to a file, atomically.

        Parameters
        ----------
        path : str or path-like
            A ``.csv`` file gets the figures in full. A ``.md`` (Markdown) or ``.tex`` (LaTeX) file
            gets the table that the command line prints.

        Raises
        ------
        InputError
            If the name has another ending, or the file cannot be written.
        """
        comparison_table.write(self.to_dict(), path)

    def _repr_html_(self) -> str:
        if isinstance(self.optimal, Solution):
            return super()._repr_html_()
        return as_html(self.to_dict() | {"optimal": readable(self.optimal)})


def compare(
    network: ModelOrFile,
    policies: Sequence[PolicySpec] | None = None,
    *,
    time_limit: float = defaults.COMPARE_SECONDS,
    max_memory: int | str | None = None,
    steps: int = defaults.STEPS,
    seed: int = 0,
    progress: Callable[[Progress], None] | None = None,
    cancel: threading.Event | None = None,
) -> Comparison:
    """Rank policies by their costs with unlimited queues, beside the optimum.

    A policy's cost comes from a closed form or from its Markov chain where that is practical. A
    policy whose chain does not settle in its share of the time is simulated instead.

    Parameters
    ----------
    network : Network, EventModel or path
        The model.
    policies : sequence, optional
        The policies, each in a form that `make_policy` accepts. By default, the built-in
        heuristics that suit the network, or the event model's own ``policies``.
    time_limit : float, default 60
        The seconds allowed: half for the optimum, and the rest for the policies' chains.
        Simulations have no time limit.
    max_memory : int or str, optional
        The memory allowed, in bytes or as text such as ``"8GB"``. By default, 60% of what is
        free at the start.
    steps : int, default 1_000_000
        The length of each simulation.
    seed : int, default 0
        The seed of the simulations, which all see the same arrivals.
    progress : callable, optional
        Called from time to time with a `Progress`, which holds the bounds so far.
    cancel : threading.Event, optional
        Set it, from another thread, to stop early. The optimum keeps its bounds so far, and the
        simulation under way its steps so far. Policies after that one are left out.

    Returns
    -------
    Comparison
        The optimum, and the policies from best to worst.

    Raises
    ------
    InputError
        If ``policies`` is empty or holds an unknown policy, or no policy is stable at this load.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> comparison = mdpsolve.compare(network, ["polling", "optimal"], steps=10_000)
    >>> [entry.policy for entry in comparison.policies]
    ['optimal', 'polling']
    """
    steps, seed = whole(steps, "steps", runs.BATCHES), whole(seed, "seed")
    share = real(time_limit, "time_limit") / 2
    if isinstance(policies, str) or (policies is not None and not len(policies)):
        raise InputError("policies must be a list of one or more policies")
    network = model_from(network)
    system = system_of(network)
    system.require_stable()
    system.require_first_bounds(Budget(time_limit, max_memory))
    specs = system.named_policies() if policies is None else policies
    if not specs:
        raise InputError("the model has no policies of its own, so give some to compare")
    made = [None if is_optimal(spec) else system.policy(spec) for spec in specs]
    optimum = system.optimum(None, Budget(share, max_memory, progress, cancel))
    optimum = system.with_parts(optimum, Budget(share, cancel=cancel))
    entries: list[tuple[Entry, runs.Simulation]] = []
    for rule in (policy or system.policy(optimum) for policy in made):
        if entries and cancel is not None and cancel.is_set():
            break
        run = simulate_system(system, rule, steps, seed, cancel=cancel)
        entry = Entry(rule.name, "simulated", run.average_cost, run.half_width)
        source: Evaluation | Solution | runs.Simulation = run
        budget = Budget(share / len(made), max_memory, progress, cancel)
        if exact := system.exact_cost(
            rule, budget, try_chain=optimum.converged and not run.diverging
        ):
            method, source = exact
            entry = Entry(rule.name, method, source.average_cost, None)
        if isinstance(source, Solution):  # it has only the cost
            source = run
        if source.diverging:
            entry = replace(entry, diverging=True, growing_queues=source.growing_queues)
        else:
            entry = replace(entry, costs=source.costs, queues=source.queues)
            entry = replace(entry, variables=run.variables, events=run.events)
        entries.append((entry, run))

    # Comparing a simulated cost with a computed one would lose the pairing. So rank by the runs,
    # and then put the computed costs in order among the places that they hold. Rounding noise
    # must not reorder equals.
    entries.sort(key=lambda pair: (pair[0].diverging, pair[1].run_average))
    places = [i for i, (e, _) in enumerate(entries) if e.method != "simulated" and not e.diverging]
    computed = sorted(
        (entries[i] for i in places), key=lambda pair: rounded(pair[0].average_cost or 0, 7)
    )
    for place, pair in zip(places, computed, strict=True):
        entries[place] = pair
    ranked, leader = [], entries[0][1]
    best = optimum.average_cost if optimum.converged else None
    for entry, run in entries:
        if entry.average_cost is not None and best:
            entry = replace(entry, gap=(entry.average_cost - best) / abs(best))
        alike = run.steps == leader.steps and len(run.batch_costs) == len(leader.batch_costs)
        if entry.average_cost is not None and alike:
            excess, half_width = race.excess(run, leader)
            entry = replace(entry, excess=excess, excess_half_width=half_width)
        ranked.append(entry)
    return Comparison(optimum, tuple(ranked))
