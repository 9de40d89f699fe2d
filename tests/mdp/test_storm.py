"""Storm reads our files and we read Storm's, with the same answers."""

import bz2
import gzip
import io
import json
import lzma
import tarfile

import numpy as np
import pytest

from mdpsolve import MDP, InputError, Solution, evaluate, solve
from tests.cases import load
from tests.mdp.test_convert import same

stormpy = pytest.importorskip("stormpy")

PROGRAMS = {
    "mdp": """[a] s=0 -> 0.3:(s'=1) + 0.7:(s'=2); [b] s=0 -> (s'=1); [] s=1 -> 0.5:(s'=0) + 0.5:(s'=3);
        [a] s=2 -> 0.1:(s'=3) + 0.9:(s'=1); [] s=3 -> (s'=2);""",
    "dtmc": """[a] s=0 -> 0.3:(s'=1) + 0.7:(s'=2); [] s=1 -> 0.5:(s'=0) + 0.5:(s'=3);
        [a] s=2 -> 0.1:(s'=3) + 0.9:(s'=1); [] s=3 -> (s'=2);""",
    "ctmc": """[a] s=0 -> 3:(s'=1) + 7:(s'=2); [] s=1 -> 0.5:(s'=0) + 2:(s'=3) + 1:(s'=1);
        [a] s=2 -> 0.1:(s'=3) + 9:(s'=1); [] s=3 -> 4:(s'=2);""",
    "ma": """[a] s=0 -> (s'=1); [b] s=0 -> 0.5:(s'=2) + 0.5:(s'=1); <> s=1 -> 2:(s'=0) + 2:(s'=3);
        <> s=2 -> 1.5:(s'=3); <> s=3 -> 1:(s'=0);""",
}
REWARDS = """label "goal" = s=3;
rewards "cost" s=0 : 9; s=1 : 1; s=2 : 2; [a] true : 0.25; endrewards
rewards "other" true : 5; endrewards"""


def exported(folder, kind, suffix, rewards=REWARDS):
    program, options = folder / "m.prism", stormpy.BuilderOptions()
    program.write_text(f"{kind}\nmodule m s:[0..3]; {PROGRAMS[kind]} endmodule\n{rewards}")
    options.set_build_choice_labels(True)
    options.set_build_all_labels()
    options.set_build_all_reward_models()
    parsed = stormpy.io.parse_prism_program(str(program), prism_compatibility=kind == "ctmc")
    model, file = stormpy.build_model(parsed, options=options), folder / f"m.{suffix}"
    getattr(stormpy.io, f"export_to_{suffix}")(model, str(file))
    return model, file


def storms(model, formula):
    return stormpy.model_checking(model, stormpy.parse_property(formula)).get_value(0)


@pytest.mark.parametrize("suffix", ["drn", "umb"])
@pytest.mark.parametrize("kind", PROGRAMS)
def test_every_kind_of_model_that_storm_exports(tmp_path, kind, suffix):
    model, file = exported(tmp_path, kind, suffix)
    for most in (False, True):
        sense = ("max" if most else "min") * (kind in ("mdp", "ma"))
        mdp = MDP.load(file, reward="cost", maximize=most)
        questions = {
            f'R{{"cost"}}{sense}=? [LRA]': {},
            f'R{{"cost"}}{sense}=? [F "goal"]': {"goal": "goal"},
            f'LRA{sense}=? ["goal"]': {"share": "goal", "maximize": most},
        }
        for formula, question in questions.items():
            found = solve(mdp, start="init", **question)
            assert found.estimate == pytest.approx(storms(model, formula), rel=1e-5), formula


def test_storm_reads_ours_and_we_read_its_copy(tmp_path):
    load("machine_shop").to_mdp(3).save(tmp_path / "ours.drn")
    model = stormpy.build_model_from_drn(str(tmp_path / "ours.drn"))
    gain = storms(model, "Rmin=? [LRA]")
    assert gain == pytest.approx(solve(load("machine_shop"), truncate=3).average_cost, rel=2e-6)
    stormpy.io.export_to_drn(model, str(tmp_path / "theirs.drn"))
    assert solve(MDP.load(tmp_path / "theirs.drn")).gain == pytest.approx(gain, rel=2e-6)


def test_an_automaton_keeps_its_durations(tmp_path):
    """With b, a round takes 1/8 + 1/3 + 3/4 and costs 1/8 + 2/3."""
    mdp = MDP.load(exported(tmp_path, "ma", "umb")[1], reward="cost")
    solve(mdp).save(tmp_path / "s.npz")
    stored = Solution.load(tmp_path / "s.npz")
    assert evaluate(stored.mdp, stored.policy).estimate == pytest.approx(19 / 29, rel=1e-12)
    assert stored.occupation() == pytest.approx(np.array([0, 0, 3, 8, 18]) / 29)
    for refused in (lambda: solve(mdp, discount_rate=1), lambda: mdp.save(tmp_path / "m.drn")):
        with pytest.raises(InputError, match="every choice takes some time"):
            refused()


@pytest.mark.parametrize(("ending", "library"), [("gz", gzip), ("xz", lzma), ("bz2", bz2)])
def test_a_compressed_file_whole_or_cut_short(cli, tmp_path, ending, library):
    _, file = exported(tmp_path, "mdp", "drn")
    (small := tmp_path / f"m.drn.{ending}").write_bytes(library.compress(file.read_bytes()))
    plain, read = (cli("solve", f, "--reward", "cost", "--json").json for f in (file, small))
    assert read["initial_value"] == plain["average_cost"]
    small.write_bytes(small.read_bytes()[:-9])
    assert "damaged or cut short" in cli("solve", small, "--reward", "cost").err


def test_a_file_that_unpacks_without_end(tmp_path):
    _, file = exported(tmp_path, "mdp", "drn")
    file.write_bytes(bz2.compress(file.read_bytes() + b"\n" * 5_000_000))
    with pytest.raises(InputError, match="limit of 1,000 times its size"):
        MDP.load(file, reward="cost")


def rewritten(file, change):
    with tarfile.open(file) as archive:
        members = {m.name: archive.extractfile(m).read() for m in archive if m.isfile()}
    index = json.loads(members["index.json"])
    change(members, index)
    return packed(file, members | {"index.json": json.dumps(index).encode()})


def test_fractions_and_rewards_by_branch(tmp_path):
    def change(members, index):
        tenths = np.round(10 * np.frombuffer(members["branch-to-probability.bin"])).astype("<i8")
        members["branch-to-probability.bin"] = np.column_stack([tenths, 0 * tenths + 10]).tobytes()
        index["transition-system"]["branch-probability-type"] = {"type": "rational", "size": 128}
        index["annotations"]["rewards"]["other"]["applies-to"] = ["branches"]
        members["annotations/rewards/other/branches/values.bin"] = (1.0 * tenths).tobytes()

    _, file = exported(tmp_path, "dtmc", "umb")
    before, after = MDP.load(file, reward="cost"), MDP.load(rewritten(file, change), reward="other")
    assert (before.transitions != after.transitions).nnz == 0
    assert sorted(after.payoffs) == pytest.approx([5, 5.8, 8.2, 10])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda m, i: m.pop("branch-to-target.bin"), "has no branch-to-target.bin"),
        (lambda m, i: i["transition-system"].update({"#players": 2}), "a game"),
        (lambda m, i: i["transition-system"].update({"#choices": 10**14}), "of memory"),
        (lambda m, i: i["transition-system"].update({"#states": 3}), "each target"),
        (lambda m, i: i["transition-system"].update({"#states": "4"}), "index is faulty"),
        (lambda m, i: i.update({"format-version": 2}), "only version 1"),
        (lambda m, i: m.update({"state-to-choices.bin": bytes(40)}), "must rise from 0 to 5"),
    ],
)
def test_a_faulty_umb_file(tmp_path, change, cause):
    with pytest.raises(InputError, match=rf"m\.umb: .*{cause}"):
        MDP.load(rewritten(exported(tmp_path, "mdp", "umb")[1], change), reward="cost")


def packed(file, members, mode="w"):
    with tarfile.open(file, mode) as archive:
        for name, data in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return file


@pytest.mark.parametrize("ending", ["gz", "xz"])
def test_drn_in_a_tar_as_storm_packs_it(tmp_path, ending):
    text = (file := exported(tmp_path, "mdp", "drn")[1]).read_bytes()
    archive = packed(tmp_path / f"m.drn.{ending}", {"m.drn": text}, f"w:{ending}")
    same(MDP.load(archive, reward="cost"), MDP.load(file, reward="cost"))
    with pytest.raises(InputError, match="several files"):
        MDP.load(packed(archive, {"a.drn": text, "b.drn": text}), reward="cost")


@pytest.mark.parametrize("suffix", ["drn", "umb"])
def test_any_name_of_a_reward_model_or_none(tmp_path, suffix):
    rewards = """rewards true:2; endrewards rewards "evaluations" true:3; endrewards
        rewards "Big" true:4; endrewards"""
    file = exported(tmp_path, "mdp", suffix, rewards)[1]
    assert [MDP.load(file, reward=x).payoffs[0] for x in ("", "evaluations", "Big")] == [2, 3, 4]


def two_states(folder, arrays=(), reward=(), **system):
    """State 0 pays 1 to go to state 1, the goal. None leaves an array out."""
    double = {"type": "double"}
    counts = {"#states": 2, "#choices": 2, "#branches": 2, "#initial-states": 0}
    index = {
        "format-version": 1,
        "transition-system": {"time": "discrete", "#players": 1, "#choice-actions": 0}
        | {"branch-probability-type": double, "exit-rate-type": double, **counts, **system},
        "annotations": {
            "rewards": {"r": {"applies-to": ["states", "choices"], "type": double, **dict(reward)}},
            "aps": {name: {"applies-to": ["states"]} for name in ("goal", "never")},
        },
    }
    arrays = {
        "branch-to-target.bin": [1, 1],
        "annotations/aps/goal/states/values.bin": [2],
        "annotations/rewards/r/choices/values.bin": [1.0, 0.0],
    } | dict(arrays)
    members = {name: np.array(x).tobytes() for name, x in arrays.items() if x is not None}
    return packed(folder / "m.umb", {"index.json": json.dumps(index).encode(), **members})


def test_umbs_defaults(tmp_path):
    mdp = MDP.load(two_states(tmp_path))
    assert solve(mdp, goal="goal").estimate == pytest.approx(1)
    assert (len(mdp.state_sets["never"]), "init" in mdp.state_sets) == (0, False)
    timing = {
        "state-to-exit-rate.bin": [2.0, 2.0],
        "annotations/rewards/r/states/values.bin": [5.0, 0],
    }
    for more, total in ({}, 1), ({"state-is-markovian.bin": [3]}, 1 + 5 / 2):
        mdp = MDP.load(two_states(tmp_path, timing | more, time="urgent-stochastic"))
        assert solve(mdp, goal="goal").estimate == pytest.approx(total)


def test_a_random_reward_counts_by_its_mean(tmp_path):
    parts = {
        "distribution-mapping": [0, 2, 3],
        "values": [4.0, 8, 0],
        "probabilities": [0.75, 0.25, 1],
    }
    arrays = {f"annotations/rewards/r/choices/{name}.bin": x for name, x in parts.items()}
    file = two_states(tmp_path, arrays, {"probability-type": {"type": "double"}})
    assert MDP.load(file).payoffs.tolist() == [5, 0]


@pytest.mark.parametrize("time", ["discrete", "stochastic", "urgent-stochastic"])
@pytest.mark.parametrize("choices", [1, 2])
def test_a_deadlock_has_no_choice_or_an_empty_one(tmp_path, time, choices):
    arrays = {
        "state-to-choices.bin": [0, 1, choices],
        "choice-to-branches.bin": [0, 1, 1][: choices + 1],
        "branch-to-target.bin": [1],
        "state-to-exit-rate.bin": [1.0, 0],
        "annotations/rewards/r/choices/values.bin": [1.0, 0][:choices],
        "annotations/rewards/r/states/values.bin": [0, 7.0],
    }
    mdp = MDP.load(two_states(tmp_path, arrays, time=time, **{"#choices": choices, "#branches": 1}))
    assert [solve(mdp, goal="deadlock").estimate, solve(mdp).estimate] == pytest.approx([1, 7])


def test_an_array_that_was_cut_off_is_not_one_left_out(tmp_path):
    whole = (file := two_states(tmp_path)).read_bytes()
    for length in range(0, len(whole.rstrip(b"\0")) + 512, 128):
        file.write_bytes(whole[:length])
        with pytest.raises(InputError, match="cut short"):
            MDP.load(file)
