"""Bounds hold, and solves end, however the payoffs and chances are scaled."""

import math
import threading
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mdpsolve import InputError, gallery, solve
from mdpsolve.solvers.shaping import shaped
from tests.solvers.families import (
    badly_scaled,
    exact_rows,
    exact_values,
    from_choices,
    slippery_grid,
)

seeds = st.integers(0, 10**9).map(np.random.default_rng)


def holds(solution, exact, slack=0):
    for lower, value, upper in zip(solution.lower, exact, solution.upper, strict=True):
        value = math.inf if value is None else value
        assert float(lower) <= value + slack and value - slack <= float(upper)


@pytest.mark.kernels
@given(seeds, st.integers(1, 2))
def test_total_cost_against_fractions(rng, goals):
    mdp, goal = badly_scaled(rng, 5), range(goals)
    holds(solve(mdp, goal=goal, allow_partial=True), exact_values(mdp, Fraction(1), goal))


@given(seeds, st.sampled_from([0.25, 0.9, 1 - 2.0**-30]))
def test_discounted_cost_against_fractions(rng, discount):
    mdp = badly_scaled(rng, 4, (1, -1))
    exact = exact_values(mdp, 1 - Fraction(1 - discount))
    holds(solve(mdp, discount=discount, allow_partial=True), exact)


@given(seeds)
def test_average_cost_against_a_vanishing_discount(rng):
    mdp, rate = badly_scaled(rng, 4, (1, -1)), Fraction(1, 10**120)
    gains = [rate * value for value in exact_values(mdp, 1 - rate)]
    holds(solve(mdp, allow_partial=True), gains, Fraction(1, 10**50))


@given(seeds)
def test_a_finite_horizon_against_fractions(rng):
    mdp, values = badly_scaled(rng, 4, (1, -1)), np.array([Fraction(0)] * 4)
    rows, costs = np.array(exact_rows(mdp)), np.array(list(map(Fraction, mdp.payoffs)))
    for _ in range(6):
        values = np.minimum.reduceat(costs + rows @ values, mdp.starts[:-1])
    holds(solve(mdp, horizon=6), values)


@pytest.mark.kernels
@given(seeds)
def test_shaped_costs_are_within_their_errors(rng):
    mdp, values = badly_scaled(rng, 5, (1, -1)), rng.normal(size=5) * 10 ** rng.uniform(-9, 15, 5)
    costs, errors = shaped(mdp, mdp.payoffs, 0 * mdp.payoffs, values, 0.7, 0.3)
    h = np.array(list(map(Fraction, values)))
    for row, state, cost, found, error in zip(
        exact_rows(mdp), mdp.owners, mdp.payoffs, costs, errors, strict=True
    ):
        exact = (
            Fraction(cost)
            + Fraction(0.7) * (row @ h - h[state])
            + Fraction(0.3) * (h[0] - h[state])
        )
        assert (
            abs(exact - Fraction(found)) <= error <= 1e-15 * abs(found) + 1e-30 * abs(values).max()
        )


@pytest.mark.parametrize("goal", [None, [0]], ids=["average", "total"])
def test_rounding_seldom_ends_a_solve(goal):
    models = (badly_scaled(np.random.default_rng(seed), 12) for seed in range(100))
    assert sum(not solve(mdp, goal=goal, allow_partial=True).converged for mdp in models) < 2


def test_many_goal_states():
    size = 100_000
    choices = [(0, 1, [(end, 1 / size) for end in range(1, size + 1)])]
    mdp = from_choices(choices + [(end, 0, [(end, 1)]) for end in range(1, size + 1)])
    solution = solve(mdp, goal=range(1, size + 1))
    assert solution.lower[0] <= 1 <= solution.upper[0]


@pytest.mark.parametrize("small", [1e-3, 1e-6])
@pytest.mark.parametrize("avoided", [[(2, 1)], [(0, 1)]], ids=["a state", "a loop"])
def test_an_avoided_penalty_sets_no_scale(small, avoided):
    run, fix = (0, 0, [(0, 0.9), (1, 0.1)]), (1, small, [(0, 0.5), (1, 0.5)])
    mdp = from_choices([run, (0, 1e9 * (avoided[0][0] == 0), avoided), fix, (2, 1e9, [(0, 1)])])
    assert solve(mdp, rtol=1e-8).gain == pytest.approx(small / 6, rel=1e-8)
    assert solve(mdp, discount=0.9, rtol=1e-8).values[0] == pytest.approx(
        small * 0.09 / 0.064 / 1, rel=1e-7
    )


def test_rewards_of_one_sign_give_values_of_that_sign():
    mdp = from_choices([(0, 1, [(0, 1)])] + [(s, 0, [(s - 1, 1)]) for s in range(1, 61)], "rewards")
    solution, exact = solve(mdp, discount=0.3), 0.3 ** np.arange(61) / 0.7
    assert solution.values.min() >= 0
    assert np.all((solution.lower >= 0) & (solution.lower <= exact) & (exact <= solution.upper))


def cycle(back, out):
    return from_choices(
        [(0, 1, [(1, 1)]), (0, out, [(2, 1)]), (1, back, [(0, 1)]), (2, 0, [(2, 1)])]
    )


def test_a_cycle_whose_costs_cancel():
    assert solve(cycle(-1, 2), goal=[2]).values == pytest.approx([2, 1, 0])


@pytest.mark.parametrize("out", [2, 1e12, 1e25])
def test_a_cycle_that_gains_is_found_behind_any_exit_cost(out):
    with pytest.raises(InputError, match="no optimum"):
        solve(cycle(-1.001, out), goal=[2], rtol=1e-8)


def test_a_long_way_out_against_the_drift():
    moves = [(s, 1, [(min(s + 1, 29), 0.8), (s - 1 if s else 30, 0.2)]) for s in range(30)]
    mdp = from_choices(moves + [(s, 0, [(30, 1)]) for s in range(31)], "rewards")
    assert solve(mdp, goal=[30], rtol=1e-8).values[0] == pytest.approx(5 * (4**30 - 1) / 3)


@pytest.mark.parametrize("seed", range(4))
def test_a_slippery_grid(seed):
    mdp, goal = slippery_grid(24, 0.05, seed)
    solution, values = solve(mdp, goal=goal, rtol=1e-8), np.zeros(mdp.state_count)
    for _ in range(20_000):  # from below, so that this never exceeds the true values
        values = np.maximum.reduceat(mdp.payoffs + mdp.transitions @ values, mdp.starts[:-1])
    assert np.all(values <= solution.upper + 1e-12)
    assert values == pytest.approx(solution.values, abs=1e-3)


def test_ties_among_rare_moves_do_not_go_on_for_ever():
    rng, size, choices = np.random.default_rng(1), 300, []
    h = rng.integers(6, size=size)
    for state, action in np.ndindex(size, 3):
        ends, rare = (
            np.clip(state + rng.integers(-3, 4, 3), 0, size - 1),
            0.5 ** rng.integers(2, 41, 2),
        )
        chances, slack = np.append(1 - rare.sum(), rare), rng.integers(2) * action
        choices.append(
            (state, 7 + h[state] - chances @ h[ends] + slack, list(zip(ends, chances, strict=True)))
        )
    assert solve(from_choices(choices)).gain == pytest.approx(7)


def test_a_long_run_keeps_a_short_history():
    mdp = from_choices(
        [(0, 0, [(0, 1 - 1e-3), (1, 1e-3)]), (1, 2, [(0, 1e-3), (2, 1 - 1e-3)]), (2, 2, [(1, 1)])]
    )
    solution = solve(mdp, method="value-iteration")
    assert solution.iterations > 4000 and 400 < len(solution.history) <= 1000
    assert solution.history[-1].lower == solution.lower[0]


def test_a_linear_program_can_be_interrupted():
    cancel, mdp = threading.Event(), gallery.criss_cross(0.9, 1.5).to_mdp(20)
    threading.Timer(0.3, cancel.set).start()
    assert (
        solve(mdp, method="linear-programming", cancel=cancel, allow_partial=True).stop
        == "interrupted"
    )
