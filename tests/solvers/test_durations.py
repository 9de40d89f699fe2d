"""Semi-Markov models go by decisions, except where a question is about time."""

from fractions import Fraction

import numpy as np
import pytest

from mdpsolve import MDP, Constraint, Solution, evaluate, gallery, solve

CYCLE = MDP([[0, 1], [1, 0]], states=[0, 1], costs=[0, 6]).with_durations([10, 2])
TABLE = "state,action,next state,probability,cost,duration\na,go,b,1,0,10\nb,go,c,1,6,2\nc,stay,c,1,0,{}\n"
CHAIN = (
    "@type: CTMC\n@parameters\n\n@reward_models\n\n@nr_states\n2\n@nr_choices\n2\n@model\n"
    "state 0 !{0} init\n\taction 0\n\t\t1 : {0}\nstate 1 !{0} down\n\taction 0\n\t\t1 : {0}\n"
)


def test_a_randomised_policy_is_a_chance_for_each_decision():
    mdp = MDP([[1], [1]], states=[0, 0], costs=[1, 0]).with_durations([1, 9])
    found = evaluate(mdp, [[0.5, 0.5]])
    assert (found.estimate, *found.occupation()) == pytest.approx((0.1, 0.1, 0.9))


@pytest.mark.parametrize("last", [1, 0])
@pytest.mark.parametrize(
    ("options", "value"),
    [("--horizon 2", 6), ("--discount 0.9", 5.4), ("--reach c --maximize --horizon 2", 1)],
)
def test_steps_are_decisions(cli, tmp_path, last, options, value):
    (file := tmp_path / "timed.csv").write_text(TABLE.format(last))
    found = cli("solve", file, *options.split(), "--json").json
    assert (found["value"], found["step"]) == (pytest.approx(value), "decision")
    assert "one decision" in cli("solve", file, *options.split()).out


def test_a_limit_on_a_total_counts_decisions():
    mdp = MDP([[0, 1]] * 3, states=[0, 0, 1], costs=[10, 0, 0]).with_durations([1, 9, 1])
    found = solve(mdp, goal=[1], constraints=[Constraint([0, 1, 0], 0.5)])
    assert found.estimate == pytest.approx(5)


@pytest.mark.parametrize("transient", [1, 0])
def test_huge_costs_that_cancel(transient):
    mdp = MDP([[0, 1, 0], [1, 0, 0], [1, 0, 0]], states=range(3), costs=[1e12, 1 - 1e12, 0])
    found = solve(mdp.with_durations([3, 7, transient]))
    assert found.lower[0] <= Fraction(1, 10) <= found.upper[0] < found.lower[0] + 1e-8


def test_huge_costs_that_cancel_at_a_discount_rate():
    mdp = MDP([[0, 1], [1, 0]], states=range(2), costs=[1e12, 1 - 1.7e12]).with_durations([3, 7])
    first, second = (1 / (1 + Fraction(0.1) * time) for time in (3, 7))
    value = first * (10**12 + second * (1 - 17 * 10**11)) / (1 - first * second)
    found = solve(mdp, discount_rate=0.1)
    assert float(found.lower[0]) <= value <= float(found.upper[0])
    assert found.estimate == pytest.approx(float(value), rel=1e-8)


def test_what_goes_by_time(tmp_path):
    assert CYCLE.chain([0, 0]).stationary_distribution() == pytest.approx([5 / 6, 1 / 6])
    assert CYCLE.chain([0, 0]).hitting([1]).time[0] == pytest.approx(10)
    assert solve(CYCLE, discount_rate=0.1).estimate == pytest.approx(30 / 7)
    for name in ("m.drn", "m.npz"):
        CYCLE.save(tmp_path / name)
        assert solve(MDP.load(tmp_path / name)).estimate == pytest.approx(0.5)
    assert solve(MDP.load(tmp_path / "m.npz"), horizon=2).estimate == pytest.approx(6)
    # A step of an export lasts 2.
    for other in (
        MDP.from_quantecon(*CYCLE.to_quantecon()),
        MDP.from_mdptoolbox(*CYCLE.to_mdptoolbox()),
    ):
        assert solve(other).estimate == pytest.approx(-1)


def test_new_durations_replace_the_old():
    assert solve(CYCLE.with_durations([1, 2])).estimate == pytest.approx(2)


@pytest.mark.parametrize("rate", [1, 4])
def test_the_steps_of_a_continuous_chain_are_named(cli, tmp_path, rate):
    (file := tmp_path / "chain.drn").write_text(CHAIN.format(rate))
    question = "solve", file, "--reach", "down", "--horizon", 2
    assert "tick of the uniformized chain" in cli(*question, "--out", tmp_path / "s.npz").out
    for found in (cli(*question, "--json").json, Solution.load(tmp_path / "s.npz").to_dict()):
        assert (found["step"], found["time_step"]) == ("uniformized", 1 / rate)
    assert "A step" not in cli(*question[:4]).out


def test_each_kind_of_model_knows_its_steps():
    models = gallery.admission_control(1, 2, 3).to_mdp(3), MDP(np.eye(1), states=[0], costs=[1])
    kinds = [solve(mdp, horizon=2).to_dict()["step"] for mdp in models]
    assert kinds == ["uniformized", "period"]
