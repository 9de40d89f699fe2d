"""The lower bound from marginals: against tables, simulation, and its own definition."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mdpsolve
from mdpsolve import InputError, Network
from mdpsolve._core.budget import Budget
from mdpsolve.models.network.network import dynamics
from mdpsolve.optimum.proof.network import marginals
from mdpsolve.optimum.proof.network.certificate import LowerMarginals
from mdpsolve.optimum.search.network.marginals.ladder import Ladder
from mdpsolve.policies.network.tabular import TabularPolicy, actions_of
from tests import oracles
from tests.cases import EXPECTED, load, networks, plants, point


def failures(result):
    return {condition.name for condition in mdpsolve.recheck(result) if not condition.holds}


def bounded(network, memory="4MB"):
    return mdpsolve.solve(network, method="marginals", max_memory=memory, allow_partial=True)


def climbed(network, order, memory, quick=True):
    """One program, from a poor guess at the queues."""
    ladder = Ladder(
        dynamics(network), np.ones(len(network.demand_points)), Budget(None, memory), lambda: None
    )
    ladder.climb(1 if quick else 60, order, quick)
    return ladder


@pytest.fixture(scope="module")
def result():
    return bounded(load("machine_shop"))


@pytest.mark.parametrize("name", ["detour", "starved", "three_points", "four_points"])
def test_known_optima_are_enclosed_and_approached(name):
    result, (low, high) = bounded(load(name), "8MB"), EXPECTED[name]["optimal_interval"]
    assert 0.95 * low <= result.lower <= high and low <= result.upper
    assert (result.states, result.lower_proof, failures(result)) == (0, "marginals", set())


@given(networks((2, 4), loads=(0.2, 0.5)) | plants((1, 4)), st.integers(1, 3))
def test_a_table_and_a_simulation_never_contradict_it(network, order):
    ladder = climbed(network, order, "3MB")
    table = mdpsolve.solve(network, method="table", max_memory="5MB", allow_partial=True)
    run = mdpsolve.simulate(network, table, steps=200_000)
    assert 0 < ladder.bound <= table.upper
    assert ladder.bound <= 1.01 * run.average_cost + 4 * run.half_width


@given(plants((2, 3), capacities=(1, 2, 3), loads=(0.5, 2)))
@settings(max_examples=5)
def test_one_group_of_all_the_finite_queues_is_the_whole_problem(network):
    optimum = oracles.linear_program(oracles.written_out(network, 9))
    assert 0.99 * optimum <= climbed(network, 3, "3MB", quick=False).bound <= optimum * (1 + 1e-8)


def test_phases_keep_their_lower_variance():
    """Pollaczek and Khinchine. Tokens that the server can see would help it only between queues."""
    for phases in ([3, 3, 3], [1.5, 6, 6]):
        means = 1 / np.array(phases)
        jobs = 0.7 + 0.7**2 * (1 + means @ means) / (2 * 0.3)
        assert (
            0.97 * jobs
            <= climbed(Network([point("q", 0.7, phases)]), 1, "1MB", quick=False).bound
            <= jobs
        )


@pytest.mark.parametrize("cost", [1e-2, 1e-9])
def test_a_cheap_queue_does_not_spoil_the_bound(cost):
    network = load("three_points").replace(demand_points={"1": {"holding_cost": cost}})
    assert climbed(network, 3, "3MB").bound > 0.85 * mdpsolve.solve(network, truncate=25).lower


def counts(queue, marking, size, levels):
    """By level, the chance of each number of marks: by convolution, from the definition."""
    law, laws = np.eye(size)[0], [np.eye(size)[0]]
    for level in range(1, levels):
        chance = queue.service_phases[-level % len(queue.service_phases)] / max(
            queue.service_phases
        )
        tokens = (
            stats.geom.pmf(np.arange(size), chance) if queue.capacity is None else np.eye(size)[1]
        )
        laws.append(law := np.convolve(law, tokens)[:size])
    tokens = np.array(laws)
    return tokens, tokens @ stats.binom.pmf(np.arange(size), np.arange(size)[:, None], marking)


@given(
    networks((3, 3), stages=1, phases=2) | plants((2, 3), capacities=(None, 2, 7)),
    st.integers(0, 99),
)
@settings(max_examples=12)
def test_no_state_has_a_residual_below_the_bound(network, seed):
    """Spell h out, for tables that are good and then disturbed, and put it to the written-out model."""
    rng, model, size = np.random.default_rng(seed), dynamics(network), 400
    proof, free = climbed(network, 3, "900kB").proof, ~model.buffered
    noise = {name: getattr(proof, name) for name in ("tables", "transfers", "pair_transfers")}
    proof = replace(
        proof, **{k: v + 0.02 * rng.normal(size=v.shape) * (seed % 2) for k, v in noise.items()}
    )
    written, most = oracles.written_out(network, 6), 6 * network.phase_counts
    h, moments = np.zeros((len(network.nodes), *(most + 1))), []
    grades, top = [], proof.singles.shape[-1] - 2

    def spread(array, axes):
        return array.reshape(
            len(array), *(most[i] + 1 if i in axes else 1 for i in range(len(most)))
        )

    for i, queue in enumerate(network.demand_points):
        tokens, marks = counts(queue, proof.marking[i], size, most[i] + 1)
        z, table = np.arange(size), proof.singles[i]
        h += spread(
            (table[:, np.minimum(z, top)] + table[:, -1:] * np.maximum(z - top, 0)) @ marks.T, [i]
        )
        h += spread(proof.quadratic[i, i] / 2 * (tokens @ z**2)[None], [i])
        moments.append(tokens @ z)
        grades.append(marks @ marginals.grade_chances(proof.raising[i], size))
    for i, j in itertools.combinations(range(len(most)), 2):
        h += spread(proof.quadratic[i, j] * np.outer(moments[i], moments[j])[None], [i, j])
    for group, table in zip(proof.groups, proof.tables, strict=True):
        for i in group:
            table = np.tensordot(table, grades[i], (1, 1))
        h += spread(table, group)
    # The bound charges a job by its tokens, and adds the mean of what is done but still charged.
    per_token = (
        free
        * network.holding_costs
        / [m[k] for m, k in zip(moments, network.phase_counts, strict=True)]
    )
    excess, bound = (
        (network.holding_costs * model.mean_progress) @ free,
        marginals.least_residual(model, proof),
    )
    for (node, x), actions in written.items():
        jobs, here = -(-np.array(x) // network.phase_counts), h[network.node_index(node), *x]
        change = excess + per_token @ [m[level] for m, level in zip(moments, x, strict=True)]
        change -= (free * network.holding_costs) @ jobs
        for cost, moves in actions.values() if jobs.max() < 6 else ():
            drift = sum(
                rate * (h[network.node_index(v), *y] - here) for (v, y), rate in moves.items()
            )
            assert cost + change + drift >= bound - 1e-7 * (1 + abs(here))


def with_marginals(result, **changes):
    proof = replace(result._certificate.lower.marginals, **changes)
    return replace(result, _certificate=result._certificate._replace(lower=LowerMarginals(proof)))


def test_a_higher_bound_or_an_easier_model_is_rejected(result):
    assert (failures(result), result._certificate.lower.marginals.groups.shape) == (set(), (1, 3))
    assert failures(replace(result, lower=result.lower * (1 + 1e-7))) == {"marginal-residuals"}
    easier = result.network.replace(switching_speed=1.02)
    assert "marginal-residuals" in failures(
        replace(result, policy=TabularPolicy(easier, actions_of(result.policy)))
    )


@pytest.mark.parametrize("change", [30.0, -30.0, np.nan, np.inf])
@pytest.mark.parametrize("name", ["singles", "tables", "transfers", "pair_transfers"])
def test_one_changed_entry_is_rejected(result, name, change):
    array = getattr(result._certificate.lower.marginals, name).copy()
    array[(0, 1, -1, 1) if "transfers" in name else (0, *[1] * (array.ndim - 1))] += change
    assert "marginal-residuals" in failures(with_marginals(result, **{name: array}))


def test_a_negative_slope_is_rejected(result):
    proof = result._certificate.lower.marginals
    singles = proof.singles.copy()
    singles[0, 1, -1] += 1e3
    assert "marginal-slopes" in failures(with_marginals(result, singles=singles))
    assert "marginal-slopes" in failures(with_marginals(result, quadratic=1.5 * proof.quadratic))


def test_arrays_that_mean_nothing_are_refused(result):
    proof = result._certificate.lower.marginals
    for changes in (
        {"marking": 2 * proof.marking},
        {"raising": proof.raising + 0.5},
        {"groups": proof.groups * 0},
        {"quadratic": np.triu(proof.quadratic)},
        {"tables": proof.tables[:, :-1]},
    ):
        with pytest.raises(InputError, match="do not fit"):
            mdpsolve.recheck(with_marginals(result, **changes))
    finite = result.network.replace(demand_points={result.network.nodes[0]: {"capacity": 10**6}})
    with pytest.raises(InputError, match="do not fit"):
        proof.check(dynamics(finite))


def test_it_is_saved_and_verified(cli, result, tmp_path):
    result.save(tmp_path / "r.npz")
    run = cli("verify", tmp_path / "r.npz", "--json")
    assert (run.status, "marginal-residuals" in run.out) == (0, True)
    assert mdpsolve.Optimum.load(tmp_path / "r.npz").to_dict() == result.to_dict()


def test_forty_queues_get_far_above_the_closed_form():
    points = [point(i, 0.012, 1 + i / 40, 1 + i % 3) for i in range(40)]
    network = mdpsolve.two_clusters(points[:20], points[20:], stages=3, switching_rate=0.3)
    result = mdpsolve.solve(network, max_memory="4MB", allow_partial=True)
    assert result.lower > 2 * result.history[0].lower
    assert (result.stop, "more memory" in result.advice, failures(result)) == (
        "memory-limit",
        True,
        set(),
    )


def test_a_method_is_checked():
    with pytest.raises(InputError, match="did you mean 'marginals'"):
        mdpsolve.solve(load("detour"), method="marginal")
    with pytest.raises(InputError, match="takes no truncate"):
        mdpsolve.solve(load("detour"), method="marginals", truncate=3)
