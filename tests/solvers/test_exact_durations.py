"""Durations and interruption against exact fractions, with coefficients from 1e-12 to 1e12."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mdpsolve import MDP, InputError, evaluate, solve
from tests.solvers.families import exact_rows
from tests.solvers.small import METHODS, policies

seeds = st.integers(0, 10**9).map(np.random.default_rng)
#: A discount rate so small that, times the values, it gives the gains to within `SLACK`.
VANISHING, SLACK = Fraction(1, 10**250), Fraction(1, 10**100)
QUESTIONS = {
    "average": {},
    "share": {"share": [0]},
    "discount": {"discount": 0.9},
    "small discount": {"discount": 1e-6},
    "discount rate": {"discount_rate": 0.01},
    "horizon": {"horizon": 4},
    "goal": {"goal": [0]},
    "reach": {"reach": [0]},
    "deadline": {"reach": [0], "horizon": 3},
}


class Countdown:
    """A signal that is set from its so-manyth look onward."""

    def __init__(self, looks):
        self.looks = looks

    def is_set(self):
        self.looks -= 1
        return self.looks < 0


def model(rng, signs, instant=False):
    """A model of any structure, and its durations."""
    size = rng.integers(1, 5)
    owners = np.repeat(np.arange(size), rng.integers(1, 3, size))
    rows, count = np.zeros((len(owners), size)), len(owners)
    for row in rows:
        ends = rng.integers(0, size, rng.integers(1, 4))
        np.add.at(row, ends, 10.0 ** -rng.choice([0, 0, 1, 6, 12], len(ends)))
        # Each row sums to exactly 1, so that no chance of staying put is below 0.
        row[:] = np.floor(row / row.sum() * 2**52) / 2**52
        row[row.argmax()] += 1 - row.sum()
    payoffs = rng.choice([0, *signs * 3], count) * 10 ** rng.uniform(-12, 12, count)
    times = 10 ** (rng.choice([1, 12]) * rng.uniform(-1, 1, count))
    if instant:
        times[rng.integers(count)] = 0
    kind = rng.choice(["costs", "rewards"])
    mdp = MDP(rows, states=owners, **{kind: payoffs})
    return mdp.with_durations(times), times


def fractions(numbers):
    return np.array([Fraction(float(number)) for number in numbers])


def solved(matrix, right):
    """Gauss-Jordan elimination. The matrices here are diagonally dominant."""
    table = np.column_stack([matrix, right])
    for pivot, row in enumerate(table):
        row /= row[pivot]
        for other in set(range(len(table))) - {pivot}:
            table[other] -= table[other, pivot] * row
    return table[:, -1]


def worth(name, rows, paid, times, weights):
    """What is paid, by state, under the policy with these chances by state and choice."""
    first, own = np.arange(len(weights)) == 0, np.eye(len(weights), dtype=int)

    def discounted(factors, amounts):
        return solved(own - weights @ (factors[:, None] * rows), weights @ amounts)

    def until_first(amounts, end):
        moves = ~first[:, None] * (weights @ rows) * (1 - VANISHING)
        return solved(own - moves, np.where(first, Fraction(end), weights @ amounts))

    if name in ("average", "share"):
        factors = 1 / (1 + VANISHING * times)
        return VANISHING * discounted(factors, factors * paid)
    if name == "discount rate":
        factors = 1 / (1 + Fraction(QUESTIONS[name]["discount_rate"]) * times)
        return discounted(factors, factors * paid)
    if name == "reach":
        return until_first(0 * paid, 1)
    if name == "goal":
        return np.where(until_first(0 * paid, 1) > 1 - SLACK, until_first(paid, 0), None)
    return discounted(0 * times + Fraction(QUESTIONS[name]["discount"]), paid)


def optimum(name, mdp, times):
    rows, times, sign = np.array(exact_rows(mdp)), fractions(times), -1 if mdp.maximize else 1
    paid = times * (mdp.owners == 0) if name == "share" else fractions(mdp.payoffs)
    first = np.arange(mdp.state_count) == 0
    if "horizon" in QUESTIONS[name]:
        values = fractions(first) * int(name == "deadline")
        for _ in range(QUESTIONS[name]["horizon"]):
            totals = rows @ values + (paid if name == "horizon" else 0)
            values = sign * np.minimum.reduceat(sign * totals, mdp.starts[:-1])
            if name == "deadline":
                values[0] = Fraction(1)
        return values
    picks = np.eye(mdp.choice_count, dtype=int)
    results = [worth(name, rows, paid, times, picks[list(pure)]) for pure in policies(mdp)]
    return [
        sign * min((sign * value for value in column if value is not None), default=math.inf)
        for column in zip(*results, strict=True)
    ]


def ask(name, mdp, **options):
    if {"reach", "share"} & set(QUESTIONS[name]):
        options["maximize"] = mdp.maximize
    return solve(mdp, allow_partial=True, **QUESTIONS[name], **options)


def check(solution, truth):
    for lower, value, upper in zip(solution.lower, truth, solution.upper, strict=True):
        assert float(lower) <= value + SLACK and value - SLACK <= float(upper)


def drawn(name, rng, instant=False):
    """With a goal nothing is gained, since a cycle that gains leaves no optimum."""
    mdp, times = model(rng, [1] if name == "goal" else [1, -1], instant)
    if name == "goal" and mdp.maximize:
        mdp = MDP(mdp.transitions, states=mdp.owners, rewards=-mdp.payoffs).with_durations(times)
    return mdp, times


@pytest.mark.parametrize("name", QUESTIONS)
@given(rng=seeds)
def test_bounds_hold_wherever_a_solve_is_interrupted(name, rng):
    mdp, times = drawn(name, rng)
    truth, long_run = optimum(name, mdp, times), name in ("average", "share") or "discount" in name
    check(whole := ask(name, mdp), truth)
    if whole.converged and "discount" in name:
        assert whole.estimate == pytest.approx(float(truth[0]), rel=1e-4, abs=0)
    for looks in (0, 1, 2, 3, 5, 8, 13, 40):
        method = str(rng.choice(METHODS[:4] if looks else METHODS)) if long_run else None
        partial = ask(name, mdp, method=method, cancel=Countdown(looks))
        check(partial, truth)
        if partial.stop == "interrupted":
            shown = partial.to_dict()
            assert {shown["value"], shown["average_cost"], *shown["values"]} == {None}
            if partial.policy.size or partial.iterations:
                assert {row["value"] for row in partial.table()} == {None}
            assert "bounds=" in repr(partial)


@given(rng=seeds)
def test_bounds_hold_where_a_choice_takes_no_time(rng):
    mdp, times = model(rng, [1, -1], instant=True)
    instant = times.argmin()
    if mdp.transitions[[instant]].indices.tolist() == [mdp.owners[instant]]:
        with pytest.raises(InputError, match="for ever in no time"):
            solve(mdp)
        return
    truth = optimum("average", mdp, times)
    for looks in (0, 2, 5, 13, math.inf):
        check(ask("average", mdp, cancel=Countdown(looks)), truth)


@pytest.mark.parametrize("name", ["average", "discount", "discount rate", "goal"])
@given(rng=seeds)
def test_a_randomised_policy_draws_once_for_each_decision(name, rng):
    """Mixed rows and payoffs are rounded, so the payoffs have one sign and the check is relative."""
    mdp, times = model(rng, [1])
    weights, policy = np.zeros((mdp.state_count, mdp.choice_count), object), {}
    for state, (begin, end) in enumerate(itertools.pairwise(mdp.starts)):
        chances = [1.0] if end - begin == 1 else [0.25, 0.75]
        weights[state, begin:end], policy[state] = fractions(chances), dict(enumerate(chances))
    rows = np.array(exact_rows(mdp))
    truth = worth(name, rows, fractions(mdp.payoffs), fractions(times), weights)
    found = evaluate(mdp, policy, allow_partial=True, **QUESTIONS[name])
    for lower, value, upper in zip(found.lower, truth, found.upper, strict=True):
        if value is None:
            assert math.isinf(lower) and lower == upper
        else:
            assert lower <= value * (1 + 1e-14) + SLACK and value * (1 - 1e-14) - SLACK <= upper
