import csv
import json
import math
import threading

import pytest

import mdpsolve
from mdpsolve import DemandPoint, Edge, InputError, Network, sweep
from mdpsolve._core.display.units import Units
from mdpsolve.validation.sweep.grid import make_grid
from mdpsolve.validation.sweep.plot import draw
from tests.cases import point

QUICK = {"workers": 1, "steps": 20_000}
PAIR = Network([point("a", 0.2, 1, 2), point("b", 0.1, 1)], [("a", "b")], switching_rate=2)


def statuses(result):
    return [row["status"] for row in result.rows]


def test_a_finite_queue_agrees_with_its_closed_form(tmp_path):
    queue = DemandPoint(
        "No. 1", arrival_rate=1, service_rate=1, holding_cost=2, capacity=9, loss_cost=5
    )
    vary = {"No. 1.capacity": "1:3", "load": [0.5, 1.5]}
    rows = sweep(Network([queue]), vary, tmp_path, policies=[lambda node, jobs: node], **QUICK).rows
    assert len(rows) == 12
    for best, own in zip(rows[::2], rows[1::2], strict=True):
        weights = [best["load"] ** jobs for jobs in range(best["No. 1.capacity"] + 1)]
        holding = 2 * sum(jobs * weight for jobs, weight in enumerate(weights)) / sum(weights)
        lost = weights[-1] / sum(weights)
        losses = 5 * best["load"] * lost
        assert best["lower"] - 1e-9 <= holding + losses <= best["upper"] + 1e-9
        assert abs(own["average_cost"] - holding - losses) < 2 * own["half_width"]
        for row in best, own:
            parts = [row[name] for name in ("holding", "switching", "losses")]
            assert [*parts, row["lost_share"]] == pytest.approx([holding, 0, losses, lost], rel=0.2)
            assert sum(parts) == pytest.approx(row["average_cost"])


def test_the_command_agrees_with_models_built_by_hand(cli, tmp_path):
    PAIR.save(model := tmp_path / "m.toml")
    command = ["sweep", model, "--vary", "switching_rate=1/2,4", "--policy", "1-Stop"]
    command += ["--out", tmp_path / "o", "--workers", 1, "--steps", 20_000]
    rows = cli(*command, "--json").json["rows"]
    for rate, best, heuristic in zip((0.5, 4), rows[::2], rows[1::2], strict=True):
        network = Network(PAIR.demand_points, [("a", "b")], switching_rate=rate)
        assert best["average_cost"] == pytest.approx(mdpsolve.solve(network).average_cost, 1e-3)
        run = mdpsolve.simulate(network, "1-stop", steps=20_000)
        assert heuristic["average_cost"] == run.average_cost
    with open(tmp_path / "o/sweep.csv") as file:
        written = list(csv.DictReader(file))
    assert written == [{k: "" if v is None else str(v) for k, v in row.items()} for row in rows]
    assert (tmp_path / "o/sweep.png").read_bytes().startswith(b"\x89PNG")
    assert cli(*command).out.split()[:4] == ["switching_rate", "optimum", "(proven)", "1-stop"]


def test_bad_points_are_shown_and_end_nothing(tmp_path):
    policies = {"=$stay_": lambda node, jobs: node, "_dvo": "dvo"}
    result = sweep(PAIR, vary := {"load": [0, 0.4, 1]}, tmp_path, policies=policies, **QUICK)
    assert statuses(result) == [
        *["invalid"] * 3,
        "solved",
        "diverging",
        "simulated",
        *["unstable"] * 3,
    ]
    assert result.rows[4]["average_cost"] is None
    assert "'=$stay_,diverging" in (tmp_path / "sweep.csv").read_text()
    (legend,) = draw(make_grid(PAIR, vary).axes, result.rows, Units()).legends
    assert [text.get_text() for text in legend.texts][1:] == [
        *(r"=\$stay_", "_dvo", "diverging", "invalid model", "no policy is stable")
    ]


@pytest.mark.parametrize(
    ("limit", "low", "high"), [("time_limit", 1e-9, 60), ("max_memory", 2000, 10**8)]
)
def test_a_wide_band_has_no_estimate_and_a_higher_limit_narrows_it(tmp_path, limit, low, high):
    def run(amount):
        done, options = [], {limit: amount, "policies": ["dvo"]}
        return sweep(
            PAIR, {"load": [0.7]}, tmp_path, progress=done.append, **options, **QUICK
        ).rows, len(done)

    (wide, dvo), _ = run(low)
    assert (wide["status"], wide["average_cost"], dvo["gap"]) == ("wide", None, None)
    assert run(low)[1] == 0
    (best, dvo), redone = run(high)
    assert (best["status"], redone) == ("solved", 1)
    assert wide["lower"] < best["average_cost"] < wide["upper"]


def test_a_stopped_sweep_resumes_past_a_torn_record(tmp_path):
    cancel, vary, options = threading.Event(), {"load": "0.2:0.4:2"}, QUICK | {"policies": ["dvo"]}
    with pytest.raises(mdpsolve.ConvergenceError) as caught:
        sweep(PAIR, vary, tmp_path / "o", cancel=cancel, progress=lambda _: cancel.set(), **options)
    assert statuses(caught.value.result) == ["pending", "simulated", "pending", "pending"]
    with open(tmp_path / "o/records.jsonl", "a") as file:
        file.write('{"version": 1, "ind')
    resumed, fresh = (sweep(PAIR, vary, tmp_path / name, **options) for name in "of")
    assert resumed.rows == fresh.rows


def test_a_folder_holds_one_sweep(tmp_path):
    def run(network=PAIR, loads=(0.3,), least=1):
        rules = {"mine": lambda node, jobs: "a" if jobs[0] >= least else "b"}
        return sweep(network, {"load": loads}, tmp_path, policies=rules, **QUICK)

    assert run().rows == run().rows
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for change, cause in [
        ({"network": PAIR.replace(switching_rate=3)}, "model"),
        ({"loads": [0.4]}, "quantities"),
        ({"least": 2}, "rules"),
    ]:
        with pytest.raises(InputError, match=f"different sweep .its {cause} differ"):
            run(**change)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert json.loads(before[tmp_path / "sweep.json"])["format"] == "mdpsolve-sweep"


def test_a_solved_policy_is_held_fixed(tmp_path):
    best = mdpsolve.solve(PAIR)
    for _ in range(2):  # using the policy must not make it look like another
        row = sweep(PAIR, {"load": [0.6]}, tmp_path, policies=[best], **QUICK).rows[1]
    run = mdpsolve.simulate(PAIR.replace(load=0.6), best, steps=20_000)
    assert (row["policy"], row["average_cost"]) == ("optimal (fixed)", run.average_cost)


def test_names_with_dots_and_hyphens():
    points = [point(name, 0.1, 1) for name in ("a", "a-b", "b-c.d", "c.d")]
    edges = [Edge("a", "b-c.d", 1), Edge("a-b", "c.d", 2), Edge("a", "a-b", 3)]
    network = Network(points, edges)
    with pytest.raises(InputError, match="several edges"):
        make_grid(network, {"a-b-c.d.rate": [1]})
    both_ways = make_grid(network, {"a-b->c.d.rate": [5], "c.d-a-b.rate": [7]}).at(0)
    assert (
        both_ways.edges[1]
        == Network(points, [edges[0], Edge("a-b", "c.d", 5, 7), edges[2]]).edges[1]
    )
    grid = make_grid(network, {"c.d.capacity": "2, unlimited", "capacity": [4]})
    assert [[p.capacity for p in grid.at(i).demand_points] for i in (0, 1)] == [
        [4, 4, 4, 2],
        [4, 4, 4, None],
    ]


@pytest.mark.parametrize(
    ("name", "text", "values"),
    [
        ("load", "0.1:0.4:4", (0.1, 0.2, 0.3, 0.4)),
        ("switching_speed", "0.1:10:3:log", (0.1, 1, 10)),
        ("capacity", "3:1", (3, 2, 1)),
        ("capacity", [1, None], (1, math.inf)),
    ],
)
def test_values(name, text, values):
    assert make_grid(PAIR, {name: text}).axes[0].values == values


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("load", "as in load=0.1:0.9:9"),
        ("lod=1", "did you mean 'load'"),
        ("load=0.1:0.9", "FIRST:LAST:COUNT"),
        ("load=0.1:0.9:0.1", "COUNT is the number of values"),
        ("load=0,1,0,2", "decimal points"),
        ("load=0.1:0.9:1e12", "at most 10,000"),
        ("load=nan", "not a number"),
        ("load=0", "no point gives a valid model"),
        ("capacity=1:10:5", "not a whole number"),
        ("loss_cost=1,2", "no effect"),
        ("load=0.5 --vary arrival_rate=1,2", "no effect"),
        ("load=0.5 --vary load=0.6", "twice"),
        ("load=0.5 --vary capacity=1:30", "put capacity first"),
        ("load=0.5 --policy dov", "unknown policy"),
    ],
)
def test_bad_input_writes_nothing(cli, tmp_path, arguments, message):
    PAIR.save(model := tmp_path / "m.toml")
    run = cli("sweep", model, "--out", tmp_path / "o", "--vary", *arguments.split())
    assert (run.status, (tmp_path / "o").exists()) == (2, False)
    assert message in run.err
