"""Which state a label or a number means. Expected values are closed forms."""

import itertools
import types
import warnings

import gymnasium
import numpy as np
import pandas as pd
import polars as pl
import pytest

from mdpsolve import MDP, Event, EventModel, InputError, Solution, evaluate, solve

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*the process ends there")
PATH = [(0, 0), (0, 1), (1, 1), (1, 2)]
STEPS = {a: {"try": [(0.5, b, 0), (0.5, "lost", 0)]} for a, b in itertools.pairwise(PATH)}


def as_labels():
    return pytest.warns(UserWarning, match="read as state labels")


def walk(stride=1):
    """A fair walk from 2. From k it reaches 8 before 0 with the chance k / 8."""

    def step(k):
        return None if k in (0, 8) else {"step": [(0.5, k + stride, 1), (0.5, k - stride, 1)]}

    return MDP.from_function(step, 2, maximize=True)


def chance(mdp, reach, **more):
    return solve(mdp, reach=reach, maximize=True, **more).estimate


def reloaded(mdp, folder):
    solve(mdp, discount=0.5).save(folder / "s.npz")
    return Solution.load(folder / "s.npz").mdp


@pytest.mark.parametrize("zero", [0, [0], (0,), {0}, np.array([0]), np.int64(0), range(1)])
def test_an_integer_label_wins(zero):
    with as_labels() as caught:
        assert chance(walk(), zero) == pytest.approx(0.75)
    assert caught[0].filename == __file__


def test_labels_win_in_every_argument_of_derived_and_stored_models(tmp_path):
    timed = walk().with_durations(np.full(9, 2.0))
    for mdp in (walk(), timed, reloaded(walk(), tmp_path), reloaded(timed, tmp_path)):
        with as_labels():
            assert chance(mdp, lambda k: k == 8, start=5) == pytest.approx(5 / 8)
            assert solve(mdp, goal=[0, 8]).estimate == pytest.approx(2 * 6)
            assert solve(mdp, share=[0], maximize=True).estimate == pytest.approx(0.75)
            fixed = evaluate(mdp, dict.fromkeys(range(1, 8), "step"), reach=[0])
            assert (fixed.estimate, fixed.action(0)) == (pytest.approx(0.75), "end")
            assert fixed.occupation(0).max() == pytest.approx(1)
        assert fixed.occupation().max() == pytest.approx(0.75)
        assert chance(mdp, lambda k: k == 8, start={5: 1}) == pytest.approx(5 / 8)


def test_a_number_that_is_no_label():
    with pytest.warns(UserWarning, match="read as state numbers"):
        assert chance(walk(2), [1]) == pytest.approx(0.5)
    with pytest.raises(InputError, match="no state or set named 3"):
        chance(walk(2), [0, 3])
    with pytest.raises(InputError, match="no state or set named 3"):
        solve(walk(2)).action(3)
    assert chance(MDP.from_dict(STEPS, maximize=True), [1]) == pytest.approx(0.5)


def test_the_users_own_numbering_wins(tmp_path):
    mdp = MDP(np.eye(3), states=[0, 1, 2], costs=[5, 6, 7], state_labels=[1, 2, 3])
    for each in (mdp, reloaded(mdp, tmp_path)):
        with pytest.warns(UserWarning, match="read as state numbers"):
            assert solve(each, start=1).estimate == pytest.approx(6)
        assert [solve(each, start=s).estimate for s in (0, 3)] == pytest.approx([5, 7])


@pytest.mark.parametrize(
    ("goal", "cause"),
    [([True, False], "a mask needs"), (np.array([], int), "none is given"), ([9], "named 9")],
)
def test_states_that_cannot_be_meant(goal, cause):
    with pytest.raises(InputError, match=cause):
        solve(walk(), goal=goal)


def test_a_tuple_that_could_be_chances():
    labels = [(0, 1), (1, 0)]
    own = MDP(np.eye(2), states=[0, 1], costs=[5, 6], state_labels=labels)
    found = MDP.from_dict({x: {0: [(1, x, 5 + x[0])]} for x in labels}, maximize=False)
    for mdp, reading, cost in (own, "chances", 6), (found, "a state's label", 5):
        with pytest.warns(UserWarning, match=f"read as {reading}"):
            assert solve(mdp, start=(0, 1)).estimate == pytest.approx(cost)


def test_a_tuple_is_one_label(cli, tmp_path):
    mdp = MDP.from_dict(STEPS, maximize=True)
    with as_labels():
        assert chance(mdp, (1, 2)) == pytest.approx(1 / 8)
    assert chance(mdp, [(1, 2)], start=(np.int64(0), 1)) == pytest.approx(1 / 4)
    with pytest.warns(UserWarning, match="read as state numbers"):
        chance(mdp, (2, 2))
    mdp.save(file := tmp_path / "m.npz")
    warnings.simplefilter("always")
    for text, value in {"(1, 2)": 1 / 8, "(1,2),(1,1)": 1 / 4, "lost, (1,2)": 1}.items():
        assert cli("solve", file, "--reach", text, "--json").json["value"] == pytest.approx(value)
    assert "named (2, 2)" in cli("solve", file, "--reach", "(2,2)").err


def test_numbers_among_a_tables_names(cli, tmp_path):
    rows = "2,go,1,0.5,1\n2,go,done,0.5,1\n1,go,done,1,10\n"
    (file := tmp_path / "m.csv").write_text("state,action,next state,probability,cost\n" + rows)
    with as_labels():
        assert solve(MDP.load(file), goal="done", start=2).estimate == pytest.approx(6)
    warnings.simplefilter("always")
    ended = cli("solve", file, "--goal", "done", "--start", "2", "--json")
    assert (ended.json["value"], "read as state labels" in ended.err) == (pytest.approx(6), True)


def test_numpy_integers_in_a_frames_tuples(tmp_path):
    rows = [
        (state, "try", after if after == "lost" else tuple(np.array(after)), p, 1)
        for state, actions in STEPS.items()
        for p, after, _ in actions["try"]
    ]
    frame = pd.DataFrame(rows, columns=["state", "action", "next state", "probability", "cost"])
    texts = list(map(str, MDP.from_dict(STEPS, maximize=True).state_labels))
    assert MDP.from_table(frame).state_labels == texts
    for goal in [[(1, 2)], "(1, 2)", lambda label: label == "(1, 2)"]:
        assert chance(MDP.from_table(frame), goal) == pytest.approx(1 / 8)
    frame.to_csv(tmp_path / "m.csv", index=False)
    assert chance(MDP.load(tmp_path / "m.csv"), [(1, 2)]) == pytest.approx(1 / 8)
    lists = {"state": [[0, 0]], "action": ["go"], "next": [[0, 1]], "p": [1], "cost": [1]}
    assert MDP.from_table(pl.DataFrame(lists)).state_labels == ["[0, 0]", "[0, 1]"]
    assert chance(MDP.from_table(pl.DataFrame(lists)), [(0, 1)]) == 1
    frame.at[0, "next state"] = (0, 1.0)
    assert MDP.from_table(frame).state_count == len(texts)


def test_an_event_models_values_are_its_labels():
    events = [Event("up", lambda s, a: 1.0 * (s.x < 0), {"x": 1})]
    model = EventModel(
        variables={"x": (-3, 0)}, actions=["go"], cost=lambda s, a: 1 + 0 * s.x, events=events
    )
    with as_labels():
        assert solve(model, goal=[0], start=-2).estimate == pytest.approx(2)
    assert solve(model, goal=[{"x": 0}], start={"x": -1}).estimate == pytest.approx(1)


def test_an_episode_that_ends_in_a_state_has_reached_it(tmp_path):
    def step(k):
        return {"step": [(0.5, after, 1, after in (0, 8)) for after in (k - 1, k + 1)]}

    found = MDP.from_function(step, 2, maximize=True)
    listed = MDP.from_dict(
        {k: step(k) for k in (2, 1, 3, 4, 5, 6, 7)} | {8: step(7)}, maximize=True
    )
    for mdp in (found, listed, reloaded(listed, tmp_path)):
        assert chance(mdp, ["8"]) == pytest.approx(1 / 4)
        assert chance(mdp, lambda k: k > 7) == pytest.approx(1 / 4)
    with as_labels():
        assert chance(found, [0]) == pytest.approx(3 / 4)
    assert evaluate(found, dict.fromkeys(range(9), "step"), goal="end").estimate == pytest.approx(
        12
    )
    for end in ("end", lambda k: k == "end"):
        assert solve(found, goal=end).estimate == pytest.approx(12)


def test_gymnasiums_start_and_terminal_states(tmp_path):
    cliff = MDP.from_gymnasium(gymnasium.make("CliffWalking-v1"))
    assert solve(cliff, discount=1).values[[36, 47]] == pytest.approx([-13, 0])
    assert solve(cliff, discount=1).estimate == pytest.approx(-13)
    bare = MDP.from_gymnasium(gymnasium.make("CliffWalking-v1").unwrapped.P)
    assert [chance(mdp, [47], start=36) for mdp in (cliff, bare)] == pytest.approx([1, 1])
    assert solve(bare, discount=1, start=np.eye(48)[36]).estimate == pytest.approx(-13)
    taxi = MDP.from_gymnasium(environment := gymnasium.make("Taxi-v4"))
    first = environment.unwrapped.initial_state_distrib
    for mdp, start in (taxi, None), (taxi, first), (reloaded(taxi, tmp_path), None):
        assert solve(mdp, discount=1, start=start).estimate == pytest.approx(7.93)


def test_a_state_where_only_some_episodes_end_goes_on():
    table = {0: {0: [(0.5, 1, 1, True), (0.5, 1, 1, False)]}, 1: {0: [(1, 0, 4, True)]}}
    mdp = MDP.from_gymnasium(types.SimpleNamespace(P=table, initial_state_distrib=[0.75, 0.25]))
    assert solve(mdp, discount=1).estimate == pytest.approx(0.75 * 3 + 0.25 * 4)


def test_what_gymnasiums_table_leaves_out():
    with pytest.warns(UserWarning, match="leaves out fickle_passenger"):
        MDP.from_gymnasium(gymnasium.make("Taxi-v4", fickle_passenger=True))
    lake = gymnasium.wrappers.TransformReward(gymnasium.make("FrozenLake-v1"), lambda r: 2 * r)
    with pytest.warns(UserWarning, match="not the whole environment.* TransformReward$"):
        MDP.from_gymnasium(gymnasium.wrappers.RecordEpisodeStatistics(lake))
