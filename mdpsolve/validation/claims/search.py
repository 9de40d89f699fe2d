"""Looking for a model on which a claim fails, and shrinking it to a small one with round numbers."""

import contextlib
import copy
import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdpsolve._core import defaults
from mdpsolve._core.display.notebook import Several, Shown
from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import rounded, whole
from mdpsolve.models.network.demand_point import DemandPoint
from mdpsolve.models.network.layouts import complete_graph, two_clusters
from mdpsolve.models.network.model_file import arguments, to_document
from mdpsolve.models.network.network import Network, description
from mdpsolve.validation.claims.finding import Finding, Subject, finding
from mdpsolve.validation.claims.verification import (
    CLAIMS,
    OPEN_QUESTIONS,
    Check,
    Claim,
    limits,
    resolve,
    run_check,
)

#: A search trades the depth of each check for the number of models.
MAX_STATES = 3000
SHRINK_TRIES = 300
SEARCHED = tuple(CLAIMS | OPEN_QUESTIONS)


@dataclass(frozen=True)
class SearchResult(Shown):
    """The outcome of `find_counterexamples` for one claim.

    Attributes
    ----------
    finding : Finding
        The verdict. Its ``evidence["verdicts"]`` counts the sampled models by verdict.
    counterexample : Network or None
        If the claim failed, a model on which it does, shrunk to be small and simple.

    Examples
    --------
    >>> import mdpsolve
    >>> (result,) = mdpsolve.find_counterexamples(2, "pathwise-progress", max_jobs=2)
    >>> result.finding.evidence["verdicts"]
    {'holds': 2}
    """

    finding: Finding
    counterexample: Network | None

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


def _rounder_numbers(document: dict[str, Any]) -> Iterator[dict[str, Any]]:
    points = document["demand_points"]
    # A field changes at every point at once, which keeps them identical, and then at each.
    groups = [range(len(points)), *([number] for number in range(len(points)))]
    fields = itertools.product(("holding_cost", "service_rate", "arrival_rate"), groups)
    for field, group in [("switching_rate", range(0)), *fields]:
        old = {points[number][field] for number in group} or {document.get(field, 1.0)}
        if len(old) > 1:
            continue
        value = old.pop()
        decade = 10.0 ** np.floor(np.log10(value))
        near = sorted(
            (decade * step for step in (1, 2, 5, 10)), key=lambda x: abs(np.log(x / value))
        )
        for new in map(rounded, (1.0, *near[:2], rounded(value, 1))):
            if _roundness(new) < _roundness(value):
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


def shrink(network: Network, fails: Callable[[Network], bool]) -> Network:
    """Drop points, stages and edges, and round the numbers, for as long as the claim still fails."""
    tries = iter(range(SHRINK_TRIES))
    while True:
        document = _document(network)
        for candidate, _ in zip(
            itertools.chain(_smaller_graphs(document), _rounder_numbers(document)),
            tries,
            strict=False,
        ):
            with contextlib.suppress(InputError):  # such as a graph that has come apart
                if fails(simpler := Network(**arguments(candidate))):
                    network = simpler
                    break
        else:
            return _renumbered(network)


def _search(
    name: str, check: Check, samples: int, seed: int, subject: Callable[[Network], Subject]
) -> SearchResult:
    def judge(network: Network) -> Finding:
        return run_check(name, check, subject(network))

    verdicts: Counter[str] = Counter()
    smallest: Network | None = None
    for number in range(samples):
        network = sample(name, np.random.default_rng([seed, number]))
        verdicts[verdict := judge(network).verdict] += 1
        if verdict == "fails" and (smallest is None or len(network.nodes) < len(smallest.nodes)):
            smallest = network
    tally = ", ".join(f"{verdict} on {count:,}" for verdict, count in verdicts.most_common())
    summary = f"of {samples:,} sampled models: {tally}"
    if smallest is None:
        result = finding(
            "holds" if verdicts["holds"] else "inconclusive", summary, verdicts=dict(verdicts)
        )
        return SearchResult(replace(result, name=name), None)
    smallest = shrink(smallest, lambda network: judge(network).verdict == "fails")
    last = judge(smallest)
    summary += f". In the smallest: {last.evidence['summary']}"
    return SearchResult(
        replace(last, evidence={"summary": summary, "verdicts": dict(verdicts)}), smallest
    )


def find_counterexamples(
    samples: int,
    claims: Sequence[Claim] | Claim | None = None,
    *,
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
        If a claim's name is unknown, or a count is invalid.

    Examples
    --------
    >>> import mdpsolve
    >>> (result,) = mdpsolve.find_counterexamples(2, "pathwise-progress", max_jobs=2)
    >>> result.finding.verdict, result.counterexample
    ('holds', None)
    """
    counts = (whole(samples, "samples", 1), whole(seed, "seed"))
    extent = limits(max_stops, max_jobs)
    results = []
    for name, check in resolve(claims, SEARCHED):
        if progress is not None:
            progress(name)
        results.append(
            _search(name, check, *counts, lambda network: Subject(network, *extent, MAX_STATES))
        )
    return Several(results)
