"""Models as people bring them. The expected values are exact, from trying every policy by hand."""

import types

import gymnasium
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

from mdpsolve import MDP, InputError, Solution, solve

SHOP = """state,action,next,p,reward
stocked,sell,stocked,0.5,4
stocked,sell,empty,0.5,2
stocked,hold,stocked,1,1
empty,order,stocked,0.8,-1
empty,order,empty,0.2,-2
empty,wait,empty,1,0
"""
EPISODE = [[[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 0]], [[0, 0, 1], [0, 0, 1], [0, 0, 0]]]
REWARDS = [[1, 3], [2, 1], [0, 0]]


def saved(tmp_path, text, name="m.csv"):
    (tmp_path / name).write_text(text)
    return tmp_path / name


@pytest.mark.parametrize("read", [str, pd.read_csv, pl.read_csv])
def test_a_long_table(tmp_path, read):
    rows = solve(MDP.from_table(read(saved(tmp_path, SHOP))), discount=0.9).table()
    assert [(row["state"], row["action"]) for row in rows] == [
        ("stocked", "sell"),
        ("empty", "order"),
    ]
    assert [row["value"] for row in rows] == pytest.approx([1920 / 127, 1500 / 127])


def test_a_table_from_a_european_spreadsheet_on_the_command_line(cli, tmp_path):
    text = SHOP.replace(",", ";").replace(".", ",").replace("next;p", "Next State;Probability")
    file = saved(tmp_path, "The shop\n\n" + text.replace("empty", "=empty"))
    result = cli(
        "solve",
        file,
        "--discount",
        0.9,
        "--start",
        "=empty",
        "--out",
        tmp_path / "out.csv",
        "--json",
    )
    assert (result.json["value"], result.err) == (pytest.approx(1500 / 127), "")
    assert pd.read_csv(tmp_path / "out.csv")["state"].tolist() == ["stocked", "'=empty"]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (",p,", ",q,", "no column for the probability"),
        ("reward", "payoff", "minimised or maximised"),
        ("0.8", "most", "cell D5 must be a number"),
        ("0.8", "0.79", "'empty', action 'order'.*--rescale"),
        ("0.8", "-0.8", "a probability is -0.8"),
        ("empty,wait", ",wait", "cell A7 needs the state"),
    ],
)
def test_a_faulty_table(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=rf"m\.csv: .*{cause}"):
        MDP.load(saved(tmp_path, SHOP.replace(old, new)))


def test_a_semi_markov_table_in_any_order(tmp_path):
    rows = "up,run,down,1,0,10\ndown,repair,up,1,8,2\nup,service,up,1,3,4\n"
    solution = solve(MDP.load(saved(tmp_path, "state,action,next,p,cost,mean_time\n" + rows)))
    assert (solution.estimate, solution.action("up")) == (pytest.approx(2 / 3), "run")


def test_gymnasium_ends_an_episode_where_it_says_so():
    table = {
        "0": {
            "0": [[0.5, 0, -1, False], [0.25, 1, -1, False], [0.25, 1, -1, False]],
            "1": [[1, 2, -6, True]],
        },
        "1": {"0": [[1, 0, -1, False]], "1": [[0.5, 2, 0, True], [0.5, 1, -1, False]]},
        "2": {"0": [[1, 1, -1, False]], "1": [[1, 2, -1, False]]},
    }
    mdp = MDP.from_gymnasium(types.SimpleNamespace(unwrapped=types.SimpleNamespace(P=table)))
    assert list(mdp.state_labels) == [0, 1, 2, "end"]
    assert solve(mdp, discount=0.9).values == pytest.approx([-310 / 121, -10 / 11, -20 / 11, 0])


def test_an_endless_search_and_a_misshapen_outcome_are_refused():
    with pytest.raises(InputError, match="more than max_states"):
        MDP.from_function(lambda n: {"up": [(1, n + 1, 0)]}, 0, maximize=True, max_states=99)
    with pytest.raises(InputError, match="state 'a', action 'go' must have a list of outcomes"):
        MDP.from_dict({"a": {"go": {"a": 1}}}, maximize=True)


def test_rounded_rows():
    rows, rewards = [[[0.333] * 3, [0.17, 0.17, 0.67], [0.5, 0.25, 0.25]]], [1, 2, 4]
    with pytest.raises(InputError, match="rescale=True"):
        MDP.from_mdptoolbox(rows, rewards)
    values = solve(MDP.from_mdptoolbox(rows, rewards, rescale=True), discount=0.9).values
    assert values == pytest.approx([57730 / 2539, 123403 / 5078, 129077 / 5078])


def test_rows_of_zeros_end_an_episode():
    with pytest.raises(InputError, match="episodic=True"):
        MDP.from_mdptoolbox(EPISODE, REWARDS)
    mdp = MDP.from_mdptoolbox(EPISODE, REWARDS, episodic=True)
    assert solve(mdp, discount=0.9).values == pytest.approx([580 / 121, 40 / 11, 0])
    assert solve(mdp, discount=1).values == pytest.approx([6, 4, 0])
    paid = MDP([[0, 1, 0], [0, 0, 0]], states=[0, 1], rewards=[1, 5], episodic=True)
    assert solve(paid, discount=0.5).values == pytest.approx([3.5, 5, 0, 0])


def test_rewards_by_next_state():
    chances = np.array([[[0.5, 0.5], [1, 0]], [[0.25, 0.75], [1, 0]]])
    rewards = np.array([[[4, 0], [1, 0]], [[-4, 4], [3, 0]]])
    rows, each, states = chances.reshape(4, 2), rewards.reshape(4, 2), [0, 0, 1, 1]
    for mdp in (
        MDP.from_quantecon(rewards, chances),
        MDP.from_quantecon(each, rows, states, [0, 1, 0, 1]),
        MDP(rows, states=states, rewards=sparse.csr_array(each)),
    ):
        assert solve(mdp, discount=0.5).values == pytest.approx([22 / 5, 26 / 5])


def test_a_chain_in_continuous_time_with_labels(cli, tmp_path):
    states = [
        "state 0 !2 [0] init\naction 0 [1]\n1 : 2",
        "state 1 !5 [1]\naction 0 [0]\n0 : 3\n2 : 2",
        'state 2 !3 [2] "is full"\naction 0 [0]\n1 : 3',
    ]
    head = "@type: CTMC\n@reward_models\ncost\n@nr_states\n3\n@model\n"
    file = saved(tmp_path, head + "\n".join(states) + "\n", "m.drn")
    assert solve(MDP.load(file)).estimate == pytest.approx((14 + 9 * 2) / 19)
    assert cli("solve", file, "--share", "is full", "--json").json["average_cost"] == pytest.approx(
        4 / 19
    )


@pytest.mark.parametrize("name", ["m.npz", "m.drn"])
def test_sets_and_a_start_are_stored(tmp_path, name):
    mdp = MDP(np.eye(2), states=[0, 1], costs=[1, 3], state_sets={"far away": [1]})
    mdp.save(tmp_path / name)
    assert MDP.load(tmp_path / name).state_sets["far away"].tolist() == [1]
    solve(mdp, start=[0.25, 0.75]).save(tmp_path / "s.npz")
    assert Solution.load(tmp_path / "s.npz").estimate == pytest.approx(2.5)


def test_the_chance_of_crossing_gymnasiums_frozen_lake():
    mdp = MDP.from_gymnasium(gymnasium.make("FrozenLake-v1"))
    assert solve(mdp, discount=1).estimate == pytest.approx(14 / 17)
