"""Looking for a model on which a claim fails, and shrinking it to a small one with round numbers."""

import contextlib
import copy
import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from mdpsolve._core import defaults
from mdpsolve._core.display.notebook import Several, Shown
from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import rounded, whole
from mdpsolve._core.files.disk import PathLike
from mdpsolve.evaluation.kinds import Model, system_of
from mdpsolve.models.network.demand_point import DemandPoint
from mdpsolve.models.network.layouts import complete_graph, two_clusters
from mdpsolve.models.network.model_file import arguments, to_document
from mdpsolve.models.network.network import Network, description
from mdpsolve.models.system import Parameter
from mdpsolve.validation.claims.finding import Finding, Subject, finding
from mdpsolve.validation.claims.verification import (
    CLAIMS,
    OPEN_QUESTIONS,
    Check,
    Claim,
    given_model,
    limits,
    resolve,
    run_check,
)

#: A search trades the depth of each check for the number of models.
MAX_STATES = 3000
SHRINK_TRIES = 300
SEARCHED = tuple(CLAIMS | OPEN_QUESTIONS)
#: A parameter is drawn to so many significant figures.
DRAWN_FIGURES = 3
Case = dict[str, Any]


@dataclass(frozen=True)
class SearchResult(Shown):
    """The outcome of `find_counterexamples` for one claim.

    Attributes
    ----------
    finding : Finding
        The verdict. Its ``evidence["verdicts"]`` counts the sampled models by verdict.
    counterexample : Network, EventModel or None
        If the claim failed, a model on which it does, shrunk to be small and simple.

    Examples
    --------
    >>> import mdpsolve
    >>> (result,) = mdpsolve.find_counterexamples(2, "pathwise-progress", max_jobs=2)
    >>> result.finding.evidence["verdicts"]
    {'holds': 2}
    """

    finding: Finding
    counterexample: Model | None

    def to_dict(self) -> dict[str, Any]:
        """The finding, as the command line's ``--json`` prints it."""
        return self.finding.to_dict()


def sample(claim: str, rng: np.random.Generator) -> Network:
    """A network that meets the claim's hypotheses: for most, a random tree with some more edges."""
    walking = claim.startswith(("pathwise", "switch"))
    instability = claim in OPEN_QUESTIONS
    size = int(rng.integers(2, 5 if walking or claim.startswith("homogeneous") else 4))
    count = 1 if claim.startswith("homogeneous") else size
    services, costs = 10 ** rng.uniform(-0.5, 0.5, (2, count))
    shares = rng.uniform(0.1, 1, count)
    if instability:  # it takes a long journey to a queue that is cheap and seldom fed
        shares[-1] *= 10 ** rng.uniform(-1, 0)
        costs[-1] *= 10 ** rng.uniform(-1.5, 0)
    heaviest = 0.6 if claim == "homogeneous-optimality" or claim not in SEARCHED else 0.85
    arrivals = services * shares / shares.mean() * rng.uniform(0.1, heaviest) / size
    points = [
        DemandPoint(
            number + 1,
            arrival_rate=rounded(arrivals[number % count]),
            service_rate=rounded(services[number % count]),
            holding_cost=rounded(costs[number % count]),
        )
        for number in range(size)
    ]
    rate = rounded(
        size
        * arrivals.mean()
        * 10 ** rng.uniform(-1.3 if instability else -0.7 if heaviest > 0.6 else 0, 1)
    )
    if claim == "homogeneous-optimality":
        return complete_graph(points, switching_rate=rate)
    if instability:
        return two_clusters(
            points[:-1], points[-1:], stages=int(rng.integers(1, 9)), switching_rate=rate
        )
    nodes = rng.permutation(size + int(rng.integers(1, 9 if walking else 5))) + 1
    pairs = {
        frozenset((node, rng.choice(nodes[max(i - 3, 0) : i]))) for i, node in enumerate(nodes) if i
    }
    pairs |= {frozenset(rng.choice(nodes, 2, replace=False)) for _ in range(rng.integers(4))}
    edges = sorted(sorted(map(int, pair)) for pair in pairs)
    return Network(points, edges, switching_rate=rate, stages=range(size + 1, len(nodes) + 1))


def _document(network: Network) -> dict[str, Any]:
    return {"stages": []} | to_document(description(network))


def _smaller_graphs(document: dict[str, Any]) -> Iterator[dict[str, Any]]:
    points, stages, edges = document["demand_points"], document["stages"], document["edges"]
    for point in points:
        rest = [other for other in points if other is not point]
        yield document | {"demand_points": rest, "stages": [*stages, point["name"]]}
    for edge in edges:
        for gone, kept in (edge, edge[::-1]):
            if gone in stages:
                pairs = {frozenset(kept if end == gone else end for end in pair) for pair in edges}
                merged = sorted(sorted(pair) for pair in pairs if len(pair) == 2)
                yield document | {
                    "stages": [name for name in stages if name != gone],
                    "edges": merged,
                }
    for edge in edges:
        yield document | {"edges": [other for other in edges if other != edge]}


def _roundness(number: float) -> tuple[bool, bool, bool]:
    digits = f"{number:.12e}".split("e")[0].rstrip("0").replace(".", "")
    return len(digits) > 1, digits not in ("1", "2", "5"), number != 1


def _rounder(value: float) -> list[float]:
    """Numbers that are rounder than this one, the roundest first."""
    if value <= 0:
        return [-new for new in _rounder(-value)] if value else []
    decade = 10.0 ** np.floor(np.log10(value))
    near = sorted((decade * step for step in (1, 2, 5, 10)), key=lambda x: abs(np.log(x / value)))
    numbers = dict.fromkeys(map(rounded, (1.0, *near[:2], rounded(value, 1))))
    return [new for new in numbers if _roundness(new) < _roundness(value)]


def _rounder_numbers(document: dict[str, Any]) -> Iterator[dict[str, Any]]:
    points = document["demand_points"]
    # A field changes at every point at once, which keeps them identical, and then at each.
    groups = [range(len(points)), *([number] for number in range(len(points)))]
    fields = itertools.product(("holding_cost", "service_rate", "arrival_rate"), groups)
    for field, group in [("switching_rate", range(0)), *fields]:
        old = {points[number][field] for number in group} or {document.get(field, 1.0)}
        if len(old) > 1:
            continue
        for new in _rounder(old.pop()):
            changed = copy.deepcopy(document)
            for place in [changed["demand_points"][number] for number in group] or [changed]:
                place[field] = new
            yield changed


def _renumbered(network: Network) -> Network:
    document, names = _document(network), {name: str(i + 1) for i, name in enumerate(network.nodes)}
    for point in document["demand_points"]:
        point["name"] = names[point["name"]]
    edges = sorted(sorted((names[end] for end in edge), key=int) for edge in document["edges"])
    return Network(
        **arguments(document | {"stages": [names[name] for name in network.stages], "edges": edges})
    )


class _Networks:
    """Random networks that suit a claim. A *case* is one's document."""

    def draw(self, claim: str, rng: np.random.Generator) -> Case:
        return _document(sample(claim, rng))

    def model(self, case: Case) -> Network:
        return Network(**arguments(case))

    def size(self, case: Case) -> int:
        return len(case["demand_points"]) + len(case["stages"])

    def simpler(self, case: Case) -> Iterator[Case]:
        case = _document(self.model(case))
        return itertools.chain(_smaller_graphs(case), _rounder_numbers(case))

    def tidied(self, case: Case) -> tuple[Model, str]:
        return _renumbered(self.model(case)), "In the smallest"


class _Variants:
    """One model, with parameters drawn from ranges. A *case* is their values by name."""

    def __init__(self, model: Model, ranges: Mapping[str, Any]) -> None:
        self.system, self.ranges = system_of(model), ranges
        self.parameters: dict[str, Parameter] = {}
        for name, span in ranges.items():
            self.parameters[name] = self.system.parameter(name, list(self.parameters.values()))
            pair = isinstance(span, tuple | list) and len(span) == 2
            pair = pair and all(isinstance(end, Real) and math.isfinite(end) for end in span)
            if not (span[0] <= span[1] if pair else isinstance(span, range) and span):
                raise InputError(
                    f"the range of {name!r} must be its least and greatest value, not {span!r}"
                )

    def draw(self, claim: str, rng: np.random.Generator) -> Case:
        return {
            name: span[rng.integers(len(span))]
            if isinstance(span, range)
            else float(np.clip(rounded(rng.uniform(*span), DRAWN_FIGURES), *span))
            for name, span in self.ranges.items()
        }

    def model(self, case: Case) -> Model:
        return self.system.replace({self.parameters[name]: case[name] for name in case})

    def size(self, case: Case) -> int:
        return 0

    def simpler(self, case: Case) -> Iterator[Case]:
        for name, span in self.ranges.items():
            for new in _rounder(case[name]):
                if new in span if isinstance(span, range) else span[0] <= new <= span[1]:
                    yield case | {name: new}

    def tidied(self, case: Case) -> tuple[Model, str]:
        return self.model(case), "With " + ", ".join(f"{name} = {case[name]:g}" for name in case)


def shrink(
    case: Case, simpler: Callable[[Case], Iterator[Case]], fails: Callable[[Case], bool]
) -> Case:
    """Move to a simpler case, for as long as the claim still fails."""
    tries = iter(range(SHRINK_TRIES))
    while True:
        for candidate, _ in zip(simpler(case), tries, strict=False):
            with contextlib.suppress(InputError):  # such as a graph that has come apart
                if fails(candidate):
                    case = candidate
                    break
        else:
            return case


def _search(
    name: str,
    check: Check,
    samples: int,
    seed: int,
    family: _Networks | _Variants,
    subject: Callable[[Model], Subject],
) -> SearchResult:
    def judge(model: Model) -> Finding:
        return run_check(name, check, subject(model))

    verdicts: Counter[str] = Counter()
    failures = []
    for number in range(samples):
        case = family.draw(name, np.random.default_rng([seed, number]))
        verdicts[verdict := judge(family.model(case)).verdict] += 1
        if verdict == "fails":
            failures.append(case)
    tally = ", ".join(f"{verdict} on {count:,}" for verdict, count in verdicts.most_common())
    summary = f"of {samples:,} sampled models: {tally}"
    if not failures:
        result = finding(
            "holds" if verdicts["holds"] else "inconclusive", summary, verdicts=dict(verdicts)
        )
        return SearchResult(replace(result, name=name), None)
    case = min(failures, key=family.size)
    case = shrink(case, family.simpler, lambda case: judge(family.model(case)).verdict == "fails")
    smallest, which = family.tidied(case)
    last = judge(smallest)
    summary += f". {which}: {last.evidence['summary']}"
    return SearchResult(
        replace(last, evidence={"summary": summary, "verdicts": dict(verdicts)}), smallest
    )


def find_counterexamples(
    samples: int,
    claims: Sequence[Claim] | Claim | None = None,
    *,
    model: Model | PathLike | None = None,
    ranges: Mapping[str, tuple[float, float] | range] | None = None,
    discount_rate: float | None = None,
    seed: int = 0,
    max_stops: int = defaults.CHECKED_STOPS,
    max_jobs: int = defaults.CHECKED_JOBS,
    progress: Callable[[str], None] | None = None,
) -> tuple[SearchResult, ...]:
    """Look for a random model on which a claim fails.

    The smallest model that fails is then shrunk, to one with few nodes and round numbers.

    Parameters
    ----------
    samples : int
        The number of random models to try for each claim.
    claims : str, callable or a sequence of them, optional
        Names or conjectures, as for `verify`. By default, the paper's claims and the open
        question ``"k-stop-stability"``.
    model : Network, EventModel, str or path-like, optional
        A model, or its file, whose parameters are drawn. By default, whole networks are.
    ranges : mapping of str to pair or range, optional
        With a model: by parameter, the least and greatest value, between which it is drawn
        uniformly. A ``range`` gives whole numbers. Shrinking stays within these.
    discount_rate : float, optional
        As for `verify`.
    seed : int, default 0
        The seed from which the models are drawn.
    max_stops : int, default 3
        Heuristics are checked for every number of stops (K) up to this.
    max_jobs : int, default 8
        States are checked with up to this many jobs in each queue.
    progress : callable, optional
        Called with each claim's name as its check begins.

    Returns
    -------
    tuple of SearchResult
        One for each claim.

    Raises
    ------
    InputError
        If a claim's name is unknown, or a count, a parameter or its range is invalid.

    Examples
    --------
    >>> import mdpsolve
    >>> (result,) = mdpsolve.find_counterexamples(2, "pathwise-progress", max_jobs=2)
    >>> result.finding.verdict, result.counterexample
    ('holds', None)
    """
    counts = (whole(samples, "samples", 1), whole(seed, "seed"))
    extent = limits(max_stops, max_jobs)
    if (model is None) != (not ranges):
        raise InputError(
            "a model and the ranges of its parameters go together: give both, or neither"
        )
    model = given_model(model, claims, discount_rate)
    family = _Networks() if model is None else _Variants(model, ranges or {})

    def subject(model: Model) -> Subject:
        return Subject(model, *extent, MAX_STATES, discount_rate=discount_rate)

    results = []
    for name, check in resolve(claims, SEARCHED):
        if progress is not None:
            progress(name)
        results.append(_search(name, check, *counts, family, subject))
    return Several(results)
