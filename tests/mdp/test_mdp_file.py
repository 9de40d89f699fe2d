import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import mdpsolve
from mdpsolve import MDP, InputError, Solution, gallery, solve
from tests.cases import ROOT, load
from tests.mdp.test_convert import same
from tests.solvers.small import mdps

#: Written by Storm 2.0 from a three-state model.
STORM = ROOT / "tests/stored/storm.drn"


@given(mdps(), st.sampled_from(["m.npz", "m.drn"]))
def test_a_saved_model_loads_unchanged(tmp_path, mdp, name):
    mdp.save(tmp_path / name)
    same(MDP.load(tmp_path / name), mdp)


@pytest.mark.parametrize("name", ["m.npz", "m.drn"])
@pytest.mark.parametrize(
    "labels", [["two words", "é]\n"], ["1", "2"], [-5, 3], [0.5, 2.0], ["", "%"]]
)
def test_labels_survive(tmp_path, name, labels):
    mdp = MDP([[1], [1]], states=[0, 0], actions=labels, costs=[1, 2])
    mdp.save(tmp_path / name)
    same(MDP.load(tmp_path / name), mdp)


def test_scipy_reads_the_matrix(tmp_path):
    mdp = load("detour").to_mdp(3)
    mdp.save(tmp_path / "m.npz")
    assert (sparse.load_npz(tmp_path / "m.npz") != mdp.transitions).nnz == 0


@pytest.mark.parametrize(
    "options", [{}, {"truncate": 5, "horizon": 3}, {"truncate": 5, "discount": 0.5}]
)
def test_a_saved_solution_loads_unchanged(tmp_path, options):
    solution = solve(gallery.admission_control(1, 2, 3), **options)
    solution.save(tmp_path / "s")
    loaded = Solution.load(tmp_path / "s")
    assert (loaded.to_dict(), loaded.history) == (solution.to_dict(), solution.history)
    assert loaded.action({"jobs": 4}) == solution.action({"jobs": 4})


def test_storms_file():
    """Always taking action 0 visits the states in the ratio 16 : 4 : 1, and earns 2, 3.5 and 0."""
    assert solve(MDP.load(STORM)).gain == pytest.approx(0, abs=1e-12)
    assert solve(MDP.load(STORM, maximize=True)).gain == pytest.approx(46 / 21)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_drn_file_that_an_editor_saved(tmp_path, encoding):
    text = STORM.read_text().replace("0.25", "1/4").replace("\t", "  ").replace("\n", " \r\n")
    (tmp_path / "m.drn").write_bytes(text.encode(encoding))
    same(MDP.load(tmp_path / "m.drn"), MDP.load(STORM))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("@nr_states\n3", "@nr_states\n99999999999999", "a file of this size cannot hold"),
        ("@nr_choices\n5", "@nr_choices\n99999999999999", "not what its header says"),
        ("@nr_states\n3", "@nr_states\nmany", "@nr_states must be a count"),
        ("@type: MDP", "@type: POMDP", "only an MDP, a DTMC, a CTMC"),
        ("2 : 0.25", "9 : 0.25", "leads to state 9"),
        ("2 : 0.25", "2 : x", "line 23 is not"),
        ("2 : 0.25", "2 : 0.2", "state 1, action 0: its probabilities sum to 0.95"),
        ("state 1 [1.5]", "state 2 [1.5]", "line 20 is not the next state"),
        ("cost \n", "cost time\n", "names 2, but the states have 1"),
    ],
)
def test_a_corrupt_drn_file(tmp_path, old, new, message):
    (tmp_path / "m.drn").write_text(STORM.read_text().replace(old, new))
    with pytest.raises(InputError, match=rf"m\.drn: .*{message}"):
        MDP.load(tmp_path / "m.drn")


@pytest.mark.parametrize("name", ["m.npz", "m.drn"])
def test_a_file_cut_short_anywhere(tmp_path, name):
    MDP([[0.25, 0.75], [2 / 3, 1 / 3]], states=[0, 1], costs=[1, 2]).save(tmp_path / name)
    whole = (tmp_path / name).read_bytes()
    for length in range(0, len(whole) - 3, 1 + len(whole) // 300):
        (tmp_path / name).write_bytes(whole[:length])
        with pytest.raises(InputError, match=name):
            MDP.load(tmp_path / name)


def test_a_whole_file_needs_no_last_line_end(tmp_path):
    MDP([[0.25, 0.75], [2 / 3, 1 / 3]], states=[0, 1], costs=[1, 2]).save(
        path := tmp_path / "m.drn"
    )
    path.write_text(path.read_text().rstrip())
    assert MDP.load(path).transitions[1, 1] == pytest.approx(1 / 3, rel=1e-15)


@pytest.mark.parametrize(
    "changes",
    [
        {"shape": [2, 10**9]},
        {"shape": [10**12, 2]},
        {"indices": [0, 1, 0, 10**6]},
        {"indptr": [0, 9, 4]},
        {"shape": [2]},
        {"states": [0, 7]},
    ],
)
def test_a_corrupt_archive(tmp_path, changes):
    MDP([[0.25, 0.75], [0.5, 0.5]], states=[0, 1], costs=[1, 2]).save(tmp_path / "m.npz")
    np.savez(tmp_path / "m.npz", **dict(np.load(tmp_path / "m.npz")) | changes)
    with pytest.raises(InputError, match=r"m\.npz"):
        MDP.load(tmp_path / "m.npz")


@pytest.mark.parametrize("labels", [np.array(["good", "worn"]), range(1, 3)])
def test_state_labels_of_any_sequence_type(tmp_path, labels):
    mdp = MDP(np.eye(2), states=[0, 1], actions=["a", "b"], costs=[1, 2], state_labels=labels)
    mdp.save(tmp_path / "m.npz")
    assert (
        solve(mdp).action(labels[1]) == solve(MDP.load(tmp_path / "m.npz")).action(labels[1]) == "b"
    )


def test_a_drn_file_from_a_later_release_is_refused(tmp_path):
    text = (ROOT / "tests/stored/mdp-1.drn").read_text()
    (tmp_path / "m.drn").write_text(text.replace("format 1", "format 2"))
    with pytest.raises(InputError, match="format version is 2"):
        MDP.load(tmp_path / "m.drn")


def test_a_truncated_event_model_says_so_and_still_does_when_stored(tmp_path):
    model = mdpsolve.gallery.admission_control(1, 2, 3)
    solution = mdpsolve.solve(model, truncate=5)
    solution.save(tmp_path / "s.npz")
    assert mdpsolve.Solution.load(tmp_path / "s.npz").to_dict()["scope"] == "truncated"
    assert mdpsolve.evaluate(model, solution.policy, truncate=5).scope == "truncated"
    assert mdpsolve.solve(model).scope == "untruncated"


@pytest.mark.parametrize(
    "labels",
    [
        [(0, 0), (0, ("a", 1))],
        [0.5, 1.5],
        [True, False],
        [1, "1"],
        [{"x": 1}, None],
        np.array([7, 3]),
    ],
)
def test_state_labels_survive(tmp_path, labels):
    mdp = MDP(np.eye(2), states=[0, 1], actions=["a", "b"], costs=[1, 2], state_labels=labels)
    solve(mdp).save(tmp_path / "s.npz")
    loaded = Solution.load(tmp_path / "s.npz")
    assert (repr(loaded.mdp.state_labels), loaded.action(labels[1])) == (
        repr(mdp.state_labels),
        "b",
    )
    assert not any(part.flags.writeable for part in (loaded.gain, loaded.values, loaded.policy))


@pytest.mark.parametrize(
    "question", [{"discount": 0.9}, {"discount_rate": 2}, {"horizon": 3}, {"goal": (0, 2)}]
)
def test_a_saved_solution_keeps_its_question(tmp_path, question):
    solve(gallery.admission_control(1, 2, 3).to_mdp(4), **question).save(tmp_path / "s.npz")
    figures = Solution.load(tmp_path / "s.npz").to_dict()
    asked = dict.fromkeys(["discount", "discount_rate", "horizon", "goal", "scope"]) | question
    assert {name: figures[name] for name in asked} == asked
    with pytest.raises(InputError, match="this is an MDP or its solution"):
        mdpsolve.Optimum.load(tmp_path / "s.npz")


def two_rewards(tmp_path, names):
    text = (
        f"@type: MDP\n@parameters\n\n@reward_models\n{names}\n@nr_states\n1\n@nr_choices\n1\n"
        "@model\nstate 0 [1, 100] init\n\taction 0 [0, 0]\n\t\t0 : 1\n"
    )
    (file := tmp_path / "m.drn").write_text(text)
    return file


@pytest.mark.parametrize(
    ("names", "time", "nameless"), [(" time ", 100, 1), ("time  ", 1, 100), (" time", 100, 1)]
)
def test_a_reward_model_without_a_name_keeps_its_column(tmp_path, names, time, nameless):
    file = two_rewards(tmp_path, names)
    assert [MDP.load(file, reward=name).payoffs[0] for name in ("time", "")] == [time, nameless]
    with pytest.raises(InputError, match="it has no name"):
        MDP.load(file)


def test_a_file_with_no_reward_model_has_no_cost(cli, tmp_path):
    file = two_rewards(tmp_path, "")
    file.write_text(file.read_text().replace(" [1, 100]", "").replace(" [0, 0]", ""))
    assert MDP.load(file).state_count == 1
    ended = cli("solve", file)
    assert (ended.status, "no reward model" in ended.err) == (2, True)


def test_a_share_of_time_needs_no_choice_of_reward(cli, tmp_path):
    result = cli("solve", two_rewards(tmp_path, "cost time"), "--share", "init", "--json")
    assert result.json["average_cost"] == pytest.approx(1)


def test_a_bracket_in_an_actions_label_is_not_its_reward(tmp_path):
    file = two_rewards(tmp_path, "cost time")
    file.write_text(file.read_text().replace("action 0 [0, 0]", "action go[1] [5, 0]"))
    mdp = MDP.load(file, reward="cost")
    assert (mdp.payoffs[0], solve(mdp).policy[0]) == (6, "go[1]")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"[0, 0]": "[0, 0"}, "line 12 is not"),
        ({"[1, 100]": "[1, 100"}, "line 11 is not"),
        ({"MDP": "CTMC", "0 : 1": "0 : 1\n0 : -1"}, "at the rate -1"),
    ],
)
def test_a_fault_that_would_read_as_zero(tmp_path, changes, message):
    file = two_rewards(tmp_path, "cost time")
    for old, new in changes.items():
        file.write_text(file.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        MDP.load(file, reward="cost")


def by_prism(tmp_path, kind, first, last="state 1 !1.0 [1] down\naction 0 [0]\n0 : 1\n"):
    head = f"// Exported by prism\n@type: {kind}\n@reward_models\ntime\n@nr_states\n2\n@model\n"
    (file := tmp_path / "m.drn").write_text(f"{head}state 0 {first}\n{last}")
    return file


@pytest.mark.parametrize(
    ("kind", "first"),
    [
        ("CTMC", "!5.0 [1]\naction 0 [0]\n1 : 2"),
        ("CTMC", "!2.000001 [1]\naction 0 [0]\n1 : 2"),
        ("DTMC", "[1]\naction 0 [0]\n1 : 0.4"),
    ],
)
def test_a_transition_that_prism_dropped(tmp_path, kind, first):
    with pytest.raises(InputError, match=r"state 0: its transitions sum to .* as UMB"):
        MDP.load(by_prism(tmp_path, kind, first), rescale=True)


def test_what_prism_loses_without_a_trace(tmp_path):
    with pytest.warns(UserWarning, match="rewards of a chain's transitions.* as UMB"):
        mdp = MDP.load(by_prism(tmp_path, "CTMC", "!5.0 [1]\naction 0 [0]\n1 : 5"))
    assert solve(mdp, goal="down").estimate == pytest.approx(0.2)
    file = two_rewards(tmp_path, "time cost")
    file.write_text("// Exported by prism\n" + file.read_text())
    with pytest.warns(UserWarning, match="sorts the names"):
        MDP.load(file, reward="cost")


def test_a_deadlock_needs_its_label(tmp_path):
    first = "[1]\naction go [0]\n1 : 1"
    assert solve(MDP.load(by_prism(tmp_path, "MDP", first, "state 1 [3] deadlock\n"))).estimate == 3
    with pytest.raises(InputError, match="state 1 has no action"):
        MDP.load(by_prism(tmp_path, "MDP", first, "state 1 [3]\n"))


def test_a_fraction_with_very_long_terms(tmp_path):
    text = STORM.read_text().replace("0.25", f"{10**400}/{4 * 10**400}")
    (tmp_path / "m.drn").write_text(text)
    same(MDP.load(tmp_path / "m.drn"), MDP.load(STORM))


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("m.prism", "prism m.prism -exportmodel"),
        ("m.v2.nm", "storm --prism m.v2.nm "),
        ("m.jani.gz", "storm --jani"),
        ("m.tra", "-importmodel m.all"),
    ],
)
def test_a_source_file_is_told_how_to_export(cli, tmp_path, name, command):
    (tmp_path / name).write_text("mdp\n")
    assert command in " ".join(cli("solve", tmp_path / name).err.split())
    with pytest.raises(InputError, match=command):
        MDP.load(tmp_path / name)
