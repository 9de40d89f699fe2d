"""Breaking each condition of a certificate must make the check fail."""

import copy
from dataclasses import replace

import numpy as np
import pytest

import mdpsolve
from mdpsolve.models.network.network import dynamics
from mdpsolve.optimum.proof.network.certificate import (
    ClosedForm,
    GreatestCost,
    PollingDrift,
    UpperValues,
)
from mdpsolve.policies.network.polling.drift import drift_bounds
from mdpsolve.policies.network.polling.lyapunov import PollingLyapunov
from mdpsolve.policies.network.tabular import TabularActions, TabularPolicy, actions_of
from tests.cases import changed, load


@pytest.fixture(scope="module")
def result():
    return mdpsolve.solve(load("machine_shop"))


def failures(result):
    return {condition.name for condition in mdpsolve.recheck(result) if not condition.holds}


def with_table(result, side, **changes):
    table = replace(getattr(result._certificate, side), **changes)
    return replace(result, _certificate=result._certificate._replace(**{side: table}))


def with_policy(result, network=None, actions=None, **changes):
    old = actions_of(result.policy)
    actions = old.actions if actions is None else actions
    table = TabularActions(old.region, actions, replace(old.fallback, **changes))
    return replace(result, policy=TabularPolicy(network or result.network, table))


def test_the_untouched_certificate_holds(result):
    assert not failures(result)


def test_narrowed_bounds(result):
    assert failures(replace(result, lower=result.lower * (1 + 1e-8))) == {"lower-residuals"}
    assert failures(replace(result, upper=result.upper * (1 - 1e-8))) == {"upper-residuals"}
    assert failures(replace(result, average_cost=result.upper + 1)) == {"estimate-below"}
    assert failures(replace(result, average_cost=result.lower * (1 - 1e-12))) == {"estimate-above"}


@pytest.mark.parametrize("change", [1.0, -1.0, np.nan, np.inf])
@pytest.mark.parametrize("side", ["lower", "upper"])
def test_one_changed_value(result, side, change):
    values = getattr(result._certificate, side).values.copy()
    values[2, 40] += change
    assert f"{side}-residuals" in failures(with_table(result, side, values=values))


def test_a_changed_price_or_offset(result):
    offset = result._certificate.upper.offset
    assert failures(with_table(result, "lower", price=1e3)) == {"lower-residuals"}
    assert failures(with_table(result, "upper", offset=offset - 1e3)) == {"hand-back-values"}
    assert failures(with_table(result, "upper", offset=offset + 1)) == {"upper-residuals"}


def test_a_changed_action(result):
    actions = actions_of(result.policy).actions.copy()
    actions[0, actions_of(result.policy).region.index(np.array([[3, 0, 0]]))] = 1
    assert failures(with_policy(result, actions=actions)) == {"upper-residuals"}


def test_a_changed_fallback(result):
    fallback = actions_of(result.policy).fallback
    assert "fallback-drift" in failures(with_policy(result, threshold=fallback.threshold * 0.9))
    assert "hand-back-set" in failures(with_policy(result, threshold=fallback.threshold * 3))
    assert "fallback-drift" in failures(with_policy(result, weights=fallback.weights * 0.99))
    assert "fallback-drift" in failures(with_policy(result, slopes=fallback.slopes * 1.01))


def test_a_changed_model(result):
    assert "upper-residuals" in failures(with_policy(result, changed(result.network, load=1.01)))
    assert "lower-residuals" in failures(with_policy(result, changed(result.network, load=0.99)))
    assert failures(with_policy(result, changed(result.network, load=3))) == {"stability"}


def test_missing_values(result):
    bare = result._certificate._replace(lower=ClosedForm())
    assert failures(replace(result, _certificate=bare)) == {"lower-closed-form"}
    bare = result._certificate._replace(upper=PollingDrift())
    assert failures(replace(result, _certificate=bare)) == {"policy"}


def test_a_proof_about_another_form_of_policy(result):
    for proof in (GreatestCost(), UpperValues(result._certificate.upper.values)):
        wrong = result._certificate._replace(upper=proof)
        assert failures(replace(result, _certificate=wrong)) == {"policy"}
    assert failures(replace(result, truncate=10)) == {"policy"}


def test_closed_form_bounds():
    result = mdpsolve.solve(load("machine_shop"), max_memory=1, allow_partial=True)
    assert failures(replace(result, lower=result.lower * (1 + 1e-9))) == {"lower-closed-form"}
    assert failures(replace(result, upper=result.upper * (1 - 1e-8))) == {"polling-drift"}


def test_the_greatest_cost_of_finite_queues():
    """Overloaded, so no tour is stable. With both queues full, each arrival is lost."""
    points = [
        mdpsolve.DemandPoint("a", arrival_rate=2, service_rate=1, holding_cost=3, capacity=2),
        mdpsolve.DemandPoint(
            "b", arrival_rate=4, service_rate=1, holding_cost=1, capacity=5, loss_cost=10
        ),
    ]
    network = mdpsolve.Network(points, [("a", "b")], switching_rate=2, switching_cost=7)
    result = mdpsolve.solve(network, time_limit=1e-9, allow_partial=True)
    assert result.upper == pytest.approx(3 * 2 + 1 * 5 + 4 * 10, rel=1e-14)
    assert not failures(result)
    assert failures(replace(result, upper=51 * (1 - 1e-12))) == {"greatest-cost"}
    idle = actions_of(result.policy)
    restless = TabularPolicy(network, replace(idle, actions=idle.actions + 1))
    assert failures(replace(result, policy=restless)) == {"greatest-cost"}


def test_a_truncated_result_cannot_pass_for_another():
    result = mdpsolve.solve(load("cheap_queue"), truncate=10)
    assert not failures(result)
    assert failures(replace(result, truncate=11)) == {"box"}
    assert "policy" in failures(replace(result, truncate=None))
    assert failures(replace(result, lower=result.average_cost)) == {"lower-residuals"}
    assert failures(replace(result, upper=result.average_cost)) == {"upper-residuals"}


@pytest.mark.parametrize("part", ["quadratic", "linear", "constant"])
def test_a_wrong_potential_shows_in_its_drift(part):
    network = load("machine_shop")
    true = PollingLyapunov(dynamics(network), np.ones(3))
    parts = {
        "quadratic": np.array([true.quadratic(visit) for visit in range(3)]),
        "linear": np.array([true.linear(visit) for visit in range(3)]),
        "constant": true.constant,
    }
    for index in np.ndindex(parts[part].shape):
        potential, wrong = copy.copy(true), parts[part].copy()
        wrong[index] += 0.01
        setattr(potential, part, wrong if part == "constant" else wrong.__getitem__)
        drift = drift_bounds(potential)
        hidden = (
            part != "quadratic"
            and drift.top <= potential.gain + 1e-6
            and drift.weights.min() > 1 - 1e-6
        )
        # Raising the potential of a mode that nothing leads to only helps.
        assert not hidden or index[1] not in dynamics(network).graph.next_hops[:, index[0]]


def test_recorded_figures_that_the_proof_does_not_bear_out(result):
    rough = mdpsolve.solve(result.network, max_memory=1, allow_partial=True)
    assert not failures(rough)
    assert failures(replace(rough, stop=None)) == {"stop"}
    assert failures(replace(rough, history=result.history[:-1] + rough.history)) == {"history"}
    assert failures(replace(result, states=result.states + 1)) == {"states"}
