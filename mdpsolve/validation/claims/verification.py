"""Checking claims on a model, or on the built-in suite. A new claim is added to `CLAIMS`."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from mdpsolve._core import defaults
from mdpsolve._core.display.notebook import Several
from mdpsolve._core.errors import InputError, suggestion
from mdpsolve._core.fields import whole
from mdpsolve._core.files.disk import PathLike
from mdpsolve.evaluation.kinds import Model, model_from
from mdpsolve.models.examples import example_path
from mdpsolve.models.network.demand_point import DemandPoint
from mdpsolve.models.network.layouts import complete_graph, two_clusters
from mdpsolve.models.network.network import MAX_DEMAND_POINTS, Network, dynamics
from mdpsolve.models.spaces.region import RegionTooWideError
from mdpsolve.models.system import NO_DISCOUNTING
from mdpsolve.models.window import UnsettledError, UnstableError
from mdpsolve.validation.claims import cost_claims, index_claims, switch_time, value_claims
from mdpsolve.validation.claims.conjecture import Conjecture, check_conjecture
from mdpsolve.validation.claims.finding import Finding, Subject, UnmetError, finding, require

Check = Callable[[Subject], Finding]
Claim = str | Conjecture

CLAIMS: dict[str, Check] = {
    "stability": value_claims.stability,
    "value-monotonicity": value_claims.value_monotonicity,
    "w-independence": value_claims.w_independence,
    "uniformization": value_claims.uniformization,
    "reward-equivalence": value_claims.reward_equivalence,
    "index-monotonicity": index_claims.index_monotonicity,
    "pathwise-consistency": index_claims.pathwise_consistency,
    "pathwise-progress": index_claims.pathwise_progress,
    "switch-time-bound": switch_time.switch_time_bound,
    "homogeneous-stability": cost_claims.homogeneous_stability,
    "homogeneous-optimality": cost_claims.homogeneous_optimality,
}
#: Not claimed by the paper, and so checked only on request.
OPEN_QUESTIONS: dict[str, Check] = {"k-stop-stability": cost_claims.k_stop_stability}


#: These say how the heuristics move, which the costs of switching do not change.
_ABOUT_MOVES = {
    "index-monotonicity",
    "pathwise-consistency",
    "pathwise-progress",
    "switch-time-bound",
    "homogeneous-stability",
    "k-stop-stability",
}


def resolve(
    claims: Sequence[Claim] | Claim | None, default: Sequence[str]
) -> list[tuple[str, Check]]:
    """The name and the check of each claim."""
    if isinstance(claims, str) or callable(claims):
        claims = [claims]
    known, found = CLAIMS | OPEN_QUESTIONS, list[tuple[str, Check]]()
    for claim in default if claims is None else claims:
        if callable(claim):
            name = getattr(claim, "__name__", "conjecture")
            found.append((name, functools.partial(check_conjecture, conjecture=claim)))
        elif claim in known:
            found.append((claim, known[claim]))
        else:
            raise InputError(
                f"unknown claim {claim!r}{suggestion(str(claim), known)}; the claims are {', '.join(known)}"
            )
    return found


def _require_papers_model(name: str, subject: Subject) -> None:
    if name in CLAIMS | OPEN_QUESTIONS:
        model = dynamics(subject.network)
        require(model.interruptible, "switches and jobs can be interrupted")
        require(not model.buffered.any(), "no queue has a capacity")
        require(not model.graph.one_way, "every edge works both ways")
        require(name in _ABOUT_MOVES or not model.graph.costs.any(), "switching costs nothing")


def run_check(name: str, check: Check, subject: Subject) -> Finding:
    """One named finding."""
    try:
        _require_papers_model(name, subject)
        result = check(subject)
    except UnmetError as unmet:
        result = unmet.finding
    except UnstableError as error:
        result = finding("not-applicable", f"unmet hypothesis: {error}")
    except UnsettledError as error:
        result = finding("inconclusive", str(error))
    except RegionTooWideError:
        result = finding("inconclusive", "the model has too many queues to list its states")
    return replace(result, name=name)


def limits(max_stops: int, max_jobs: int) -> tuple[tuple[int, ...], int]:
    """The checked values of K, and the jobs a queue."""
    stops = min(whole(max_stops, "max_stops", 1), MAX_DEMAND_POINTS)
    return tuple(range(1, stops + 1)), min(whole(max_jobs, "max_jobs", 1), 10**9)


def given_model(
    given: Model | PathLike | None, claims: object, discount_rate: float | None
) -> Model | None:
    """The model, read if it is a file. The other arguments must suit its kind."""
    model = None if given is None else model_from(given)
    if model is None or isinstance(model, Network):
        if discount_rate is not None:
            raise InputError(NO_DISCOUNTING)
    elif claims is None:
        raise InputError(
            "the paper's claims are about networks, so name a conjecture to check, such as convex_value"
        )
    return model


def _suite() -> Iterator[tuple[str, Network]]:
    for name in ("three_points", "detour", "machine_shop"):
        yield name, Network.load(example_path(name))
    for size in (2, 3, 4):
        points = [
            DemandPoint(name, arrival_rate=0.36 / size, service_rate=1, holding_cost=1)
            for name in range(1, size + 1)
        ]
        yield f"homogeneous complete graph, d = {size}", complete_graph(points, switching_rate=1)
    clusters = two_clusters(points[:1], points[1:], stages=3, switching_rate=1)
    yield "homogeneous clusters, d = 4", clusters


def verify(
    network: Model | PathLike | None = None,
    claims: Sequence[Claim] | Claim | None = None,
    *,
    max_stops: int = defaults.CHECKED_STOPS,
    max_jobs: int = defaults.CHECKED_JOBS,
    discount_rate: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> tuple[Finding, ...]:
    """Check the paper's claims on a network, or conjectures on any model.

    A finite check can refute a claim, but cannot prove one.

    Parameters
    ----------
    network : Network, EventModel, str or path-like, optional
        The model, or its file. By default, each model of a built-in suite.
    claims : str, callable or a sequence of them, optional
        Each is a claim's name, such as ``"stability"``, or a conjecture: a function
        ``(optimal, node, jobs)`` for a network, and ``(optimal, state)`` for an event model. See
        `mdpsolve.conjectures`. By default, all of the paper's claims.
    max_stops : int, default 3
        Heuristics are checked for every number of stops (K) up to this.
    max_jobs : int, default 8
        States are checked with up to this many jobs in each queue, or this far from 0 in each
        unbounded variable.
    discount_rate : float, optional
        For an event model: conjectures are about the discounted cost, and not the average.
    progress : callable, optional
        Called with each claim's name as its check begins.

    Returns
    -------
    tuple of Finding
        One for each model and claim. A claim that fails is reported here, and raises nothing.

    Raises
    ------
    InputError
        If a claim's name is unknown (the message lists the names), or a limit is below 1.

    See Also
    --------
    find_counterexamples : The same checks on random models.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> (finding,) = mdpsolve.verify(network, "index-monotonicity", max_jobs=2)
    >>> finding.verdict
    'holds'
    """
    network = given_model(network, claims, discount_rate)
    checks, extent, findings = resolve(claims, list(CLAIMS)), limits(max_stops, max_jobs), []
    for title, model in _suite() if network is None else [(None, network)]:
        subject = Subject(model, *extent, discount_rate=discount_rate)
        for name, check in checks:
            if progress is not None:
                progress(name)
            findings.append(replace(run_check(name, check, subject), model=title))
    return Several(findings)
