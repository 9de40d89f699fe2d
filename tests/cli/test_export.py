import csv

import pytest

from mdpsolve import Network, Solution, make_policy, solve
from tests.cases import load, path, point


@pytest.mark.parametrize("name", ["m.npz", "m.drn"])
@pytest.mark.parametrize("flags", [[], ["--augmented"]])
def test_an_exported_model_solves_to_the_same_cost(cli, tmp_path, name, flags):
    sizes = cli(
        "export", path("detour"), "--truncate", 10, *flags, "--out", tmp_path / name, "--json"
    ).json
    assert sizes == {"states": 726 * (1 + len(flags)), "choices": 2178 * (1 + len(flags))}
    answer = cli("solve", tmp_path / name, "--json").json
    assert answer["average_cost"] == pytest.approx(0.832569317)
    assert answer["lower"] <= answer["average_cost"] <= answer["upper"]


def test_other_criteria_from_the_shell(cli, tmp_path):
    cli("export", path("detour"), "--truncate", 2, "--out", tmp_path / "m.drn")
    assert (
        "discounted cost"
        in cli("solve", tmp_path / "m.drn", "--discount", 0.9, "--out", tmp_path / "s").out
    )
    assert Solution.load(tmp_path / "s").criterion == "discounted"
    assert cli("solve", tmp_path / "m.drn", "--goal", "0", "--json").json["value"] == 0
    assert (
        len(cli("solve", tmp_path / "m.drn", "--horizon", 4, "--maximize", "--json").json["policy"])
        == 4
    )
    assert "is for an MDP" in cli("solve", path("detour"), "--discount", 0.9).err
    assert (
        "must end in .npz or .drn"
        in cli("export", path("detour"), "--truncate", 2, "--out", tmp_path / "m").err
    )


def test_a_policy_as_csv_keeps_names_as_text(cli, tmp_path):
    Network(
        [point("=1+1", 0.1, [2, 2]), point('é, "b"', 0.1, 1)],
        [("=1+1", 'é, "b"')],
        switching_rate=1,
    ).save(tmp_path / "m.toml")
    assert (
        cli(
            "export",
            tmp_path / "m.toml",
            "--truncate",
            2,
            "--policy",
            "c-mu",
            "--out",
            tmp_path / "p.csv",
        ).status
        == 0
    )
    with open(tmp_path / "p.csv", encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["node", "jobs at =1+1", 'jobs at é, "b"', "phases done at =1+1", "action"]
    assert (len(rows), rows[1]) == (30, ["'=1+1", "0", "1", "0", 'é, "b"'])


def actions_of(policy, folder, max_jobs):
    count = policy.to_csv(folder / "p.csv", max_jobs=max_jobs)
    with open(folder / "p.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == count
    return rows


@pytest.mark.parametrize("name", ["polling", "dvo"])
def test_the_table_of_a_policy_with_memory_holds_its_targets(tmp_path, name):
    policy = make_policy(load("detour"), name)
    rows = actions_of(policy, tmp_path, 2)
    assert len(rows) == 6 * 9 * 3
    for row in rows:
        jobs = int(row["jobs at 1"]), int(row["jobs at 2"])
        decision = policy.decide(row["node"], jobs, target=row["target"] or None)
        assert (decision.action, decision.target) == (row["action"], row["next target"] or None)


def test_rows_beyond_a_solved_table_are_marked(tmp_path):
    for row in actions_of(solve(load("detour"), truncate=2).policy, tmp_path, 3):
        beyond = "3" in (row["jobs at 1"], row["jobs at 2"])
        assert row["source"] == ("fallback" if beyond else "table")
