"""What a check is given, and what it reports."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from mdpsolve._core import defaults
from mdpsolve._core.arrays import Ints
from mdpsolve._core.budget import Budget
from mdpsolve._core.display.notebook import Shown
from mdpsolve._core.errors import InputError
from mdpsolve.evaluation.kinds import Model, system_of
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.models.network.states.state_space import State, box_size
from mdpsolve.models.window import UnsettledError, Window
from mdpsolve.policies.network.k_stop.fluid import require_drainable
from mdpsolve.policies.network.k_stop.policy import KStop
from mdpsolve.policies.network.policy import Policy, actions_at

#: The time for one solve or evaluation within a check.
SOLVE_SECONDS = 20
#: The memory for settling a window, for each of a subject's states.
WINDOW_BYTES = 200_000
Verdict = Literal["holds", "fails", "not-applicable", "inconclusive"]


@dataclass(frozen=True)
class Finding(Shown):
    """A verdict on one claim, from `verify`.

    Attributes
    ----------
    name : str
        The claim's name.
    verdict : {"holds", "fails", "not-applicable", "inconclusive"}
        ``"holds"`` means only that nothing contradicted the claim in what was checked.
        ``"not-applicable"`` means that the model does not meet the claim's hypotheses.
    evidence : dict
        Always a ``summary``; usually also the number of cases ``checked``, and the least
        ``margin`` by which they passed.
    witness : dict or None
        A failure, described well enough to replay it.
    model : str or None
        Which model, where several were checked.

    Examples
    --------
    This claim is about identical demand points, and these two differ:

    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> (finding,) = mdpsolve.verify(network, "homogeneous-optimality")
    >>> finding.name, finding.verdict
    ('homogeneous-optimality', 'not-applicable')
    """

    name: str
    verdict: Verdict
    evidence: dict[str, Any]
    witness: dict[str, Any] | None = None
    #: Which model, where several were checked.
    model: str | None = None


def finding(
    verdict: Verdict, summary: str, witness: dict[str, Any] | None = None, **figures: Any
) -> Finding:
    """A finding that has yet to be named."""
    return Finding("", verdict, {"summary": summary, **figures}, witness)


class UnmetError(Exception):
    """A check cannot go ahead: a hypothesis is unmet, or the model is too large to tell."""

    def __init__(self, verdict: Verdict, reason: str) -> None:
        super().__init__(reason)
        self.finding = finding(verdict, reason)


def require(hypothesis: bool, statement: str) -> None:
    """End a check as not applicable, unless its hypothesis is met."""
    if not hypothesis:
        raise UnmetError("not-applicable", f"unmet hypothesis: {statement}")


def describe(state: State) -> dict[str, Any]:
    """A state, for a witness."""
    return {key: value for key, value in state._asdict().items() if value is not None}


@dataclass(frozen=True)
class Subject:
    """A model, and how far to check it."""

    model: Model
    #: The values of K.
    stops: tuple[int, ...] = tuple(range(1, defaults.CHECKED_STOPS + 1))
    max_jobs: int = defaults.CHECKED_JOBS
    #: Roughly the most states that one check works on.
    max_states: int = 20_000
    heuristic: Callable[[Network, int], Policy] = KStop
    discount_rate: float | None = None

    @property
    def network(self) -> Network:
        """The model, for a claim of the paper's."""
        if not isinstance(self.model, Network):
            raise UnmetError("not-applicable", "unmet hypothesis: the model is a network")
        return self.model

    @cached_property
    def _window(self) -> Window | UnsettledError:
        budget = Budget(4 * SOLVE_SECONDS, min(WINDOW_BYTES * self.max_states, Budget().max_memory))
        try:
            return system_of(self.model).window(self.max_jobs, self.discount_rate, budget)
        except UnsettledError as error:  # it took the whole budget, and would for each conjecture
            return UnsettledError(str(error))

    @property
    def window(self) -> Window:
        """What conjectures are put to."""
        if isinstance(self._window, UnsettledError):
            raise self._window
        return self._window

    def truncation(self, copies: int = 1, most: int = 40) -> int:
        """The largest box, up to ``most``, of which that many ``copies`` are within the limit."""
        size = copies * len(self.network.nodes)
        if size * box_size(dynamics(self.network), 2) > 10 * self.max_states:
            raise UnmetError("inconclusive", "even a box of two jobs a queue has too many states")
        fits = (
            m
            for m in range(2, most + 1)
            if size * box_size(dynamics(self.network), m) <= self.max_states
        )
        return max(fits, default=2)

    def policies(self) -> Iterator[tuple[int, Policy]]:
        """The heuristic for each K. Beyond the number of demand points, K changes nothing."""
        try:
            require_drainable(self.network)
        except InputError as error:
            require(False, str(error))
        for stops in sorted({min(stops, len(self.network.demand_points)) for stops in self.stops}):
            try:
                policy = self.heuristic(self.network, stops)
            except InputError as error:
                raise UnmetError("inconclusive", str(error)) from None
            yield stops, policy

    def level_vectors(self) -> tuple[Ints, str]:
        """Level vectors with few jobs first, and their description. Too many are sampled."""
        network, size = self.network, len(self.network.demand_points)
        routes = math.perm(size, min(max(self.stops), size))
        most = max(20, min(self.max_states, 200 * self.max_states // routes // len(network.nodes)))
        tops = self.max_jobs * network.phase_counts
        scope = f"job vectors with at most {self.max_jobs} jobs a queue"
        if box_size(dynamics(network), self.max_jobs) <= most:
            vectors = np.array(list(itertools.product(*map(range, tops + 1))))
            scope = f"all {scope}"
        else:
            rng = np.random.default_rng(0)
            vectors = (rng.random((most, size)) * (tops * rng.random((most, 1)) + 1)).astype(
                np.int64
            )
            vectors = np.unique(vectors, axis=0)
            scope = f"a sample of {len(vectors):,} {scope}"
        return vectors[np.argsort(vectors.sum(axis=1), kind="stable")], scope


def all_actions(policy: Policy, vectors: Ints) -> Ints:
    """The node that a memoryless policy picks, by node and vector."""
    return np.array(
        [actions_at(policy, node, vectors) for node in range(len(policy.network.nodes))]
    )
