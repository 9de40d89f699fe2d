"""What a release must keep. Add lines to ``stored/interface.txt`` and files beside it; change none."""

import dataclasses
import inspect
import shutil

import pytest
import typer

import mdpsolve
from mdpsolve.cli.app import app
from tests.cases import ROOT, load, path
from tests.policies.test_csv_policy import ODD

STORED = ROOT / "tests/stored"


def signature(name, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        place = "keyword" if parameter.kind == parameter.KEYWORD_ONLY else position
        default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
        yield f"{name}({place}: {parameter.name}{default})"


def describe(name, item):
    yield name
    if inspect.ismodule(item):
        for member in item.__all__:
            yield from describe(f"{name}.{member}", getattr(item, member))
    elif inspect.isclass(item):
        fields = (
            [field.name for field in dataclasses.fields(item)]
            if dataclasses.is_dataclass(item)
            else []
        )
        ours = [base for base in item.__mro__ if base.__module__.startswith("mdpsolve")]
        for member in sorted({*fields, *(member for base in ours for member in vars(base))}):
            if not member.startswith("_"):
                yield from describe(f"{name}.{member}", getattr(item, member, None))
        if name in (
            "Constraint",
            "DemandPoint",
            "Edge",
            "Event",
            "EventModel",
            "MDP",
            "MarkovChain",
            "Network",
            "State",
        ):
            yield from signature(name, item)
    elif inspect.isroutine(item) and callable(item):
        yield from signature(name, item)


def handed_out(folder):
    """Objects that a program gets without naming their type, or whose fields are set at run time."""
    network, mdp = load("detour"), mdpsolve.MDP.load(STORED / "mdp-1.npz")
    optimum, seen = mdpsolve.Optimum.load(STORED / "result-1.npz"), []
    run, chain = mdpsolve.simulate(network, "dvo", steps=10_000), mdp.chain(["admit"] * 3)
    study = mdpsolve.run_study(mdpsolve.Study.load(STORED / "study-1.toml"), folder, workers=1)
    mdpsolve.verify(network, lambda optimal, node, jobs: seen.append(optimal), max_jobs=1)
    names = ["2-stop", "dvo", "polling", "longest-queue", "c-mu"]
    return {
        **{f"{name} policy": mdpsolve.make_policy(network, name) for name in names},
        "optimal policy": optimum.policy,
        "appendix_f result": mdpsolve.appendix_f(network, max_states=1000),
        "chain": chain,
        "compared policy": mdpsolve.compare(network, ["polling"]).policies[0],
        "condition": mdpsolve.recheck(optimum)[0],
        "error": mdpsolve.ConvergenceError("", optimum),
        "hitting": chain.hitting([0]),
        "optimality": seen[0],
        "queue": run.queues[0],
        "rule sheet": mdpsolve.Recommendation.load(STORED / "recommendation-1.npz").sheet,
        "rival": mdpsolve.make_policy(network, "1-stop").decide(6, (1, 4)).rivals[0],
        "shares": run.shares,
        "study cell": study.tables[0].cells[0],
        "study table": study.tables[0],
        "truncation": mdpsolve.solve(mdpsolve.gallery.admission_control(1, 2, 3)).truncations[0],
    }


def interface(cli, folder):
    for name in mdpsolve.__all__:
        yield from describe(name, getattr(mdpsolve, name))
    for name, item in handed_out(folder / "study").items():
        for member in sorted(set(dir(item)) - set(dir(Exception))):
            if not member.startswith("_"):
                yield from describe(f"{name}: {member}", getattr(type(item), member, None))
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"mdpsolve {name} {parameter.opts[0]}" for parameter in command.params)
    model, dvo = path("detour"), ["--policy", "dvo"]
    lines = ROOT / "models/lines"
    times = ["--changeovers", lines / "changeover8.csv"]
    queue, admit = folder / "queue.toml", ["--policy", "admit"]
    cli("init", queue, "--example", "admission_control")
    for label, arguments in {
        "sensitivity": [model, "--truncate", 2],
        "solve events": [queue, "--settle", 2],
        "evaluate events": [queue, *admit],
        "simulate events": [queue, *admit, "--steps", 10_000],
        "decide events": [queue, *admit, "--jobs", 1],
        "compare events": [queue, *admit, "--steps", 10_000],
        "verify events": [queue, "--claim", "convex_value"],
        "solve": [model],
        "solve mdp": [STORED / "mdp-1.npz"],
        "evaluate": [model, *dvo],
        "simulate": [model, *dvo],
        "decide": [model, "--policy", "1-stop", "--at", 6, "--jobs", "1,4"],
        "compare": [model, *dvo],
        "recommend": [model, "--steps", 100_000],
        "verify": [model, "--claim", "pathwise-progress"],
        "import": [lines / "products8.csv", *times, "--out", folder / "line.toml"],
        "init": [folder / "model.toml"],
        "export": [model, "--truncate", 1, "--out", folder / "m.npz"],
        "plot": ["network", model, "--out", folder / "m.svg"],
        "sweep": [model, "--vary", "load=0.3", *dvo, "--out", folder / "sweep", "--workers", 1],
        "study": [STORED / "study-1.toml", "--out", folder / "study", "--workers", 1],
    }.items():
        for key, value in cli(label.split()[0], *arguments, "--json").json.items():
            inner = value[0] if isinstance(value, list) and value else value
            yield f"json {label}: {key}"
            yield from (
                f"json {label}: {key}.{part}" for part in (inner if isinstance(inner, dict) else ())
            )


def test_the_public_interface_is_the_pinned_one(cli, tmp_path):
    pinned = (STORED / "interface.txt").read_text().splitlines()
    assert sorted(interface(cli, tmp_path)) == sorted(pinned)


def test_a_stored_model_opens():
    assert mdpsolve.Network.load(STORED / "model-1.toml").service_rates.tolist() == pytest.approx(
        [4, 3, 2]
    )


@pytest.mark.parametrize("name", ["result-1.npz", "result-truncated-1.npz"])
def test_a_stored_result_opens_and_still_proves_its_bounds(name):
    result = mdpsolve.Optimum.load(STORED / name)
    assert result.network == load("detour")
    assert result.lower < 0.83257 < result.upper * 1.001
    assert (result.policy.action(6, (1, 0)), result.policy.action(4, (0, 999))) == ("5", "2")
    assert all(condition.holds for condition in mdpsolve.recheck(result))


@pytest.mark.parametrize("name", ["mdp-1.npz", "mdp-1.drn"])
def test_a_stored_mdp_opens(name):
    solution = mdpsolve.solve(mdpsolve.MDP.load(STORED / name))
    assert (solution.estimate, solution.policy.tolist()) == (
        pytest.approx(4 / 7),
        ["admit"] * 3,
    )


def test_a_stored_solution_opens():
    solution = mdpsolve.Solution.load(STORED / "solution-1.npz")
    assert (solution.estimate, solution.action({"jobs": 1})) == (pytest.approx(4 / 7), "admit")


def test_a_stored_study_resumes_with_the_same_instances(tmp_path):
    shutil.copytree(STORED / "study-1", tmp_path / "old")
    study = mdpsolve.Study.load(STORED / "study-1.toml")
    old, new = (mdpsolve.run_study(study, tmp_path / name, workers=1) for name in ("old", "new"))
    assert [cell.value for cell in old.tables[1].cells] == pytest.approx(
        [cell.value for cell in new.tables[1].cells]
    )


def test_a_stored_plant_opens_and_still_proves_its_bounds():
    result = mdpsolve.Optimum.load(STORED / "result-2.npz")
    assert result.network == mdpsolve.Network.load(STORED / "model-2.toml")
    assert result.costs.switching == pytest.approx(0.235, abs=1e-3)
    assert all(condition.holds for condition in mdpsolve.recheck(result))


def test_a_stored_sweep_resumes_with_its_rows(tmp_path):
    shutil.copytree(STORED / "sweep-1", tmp_path / "old")
    network, done = mdpsolve.Network.load(STORED / "model-1.toml"), []
    options = {"policies": ["dvo"], "workers": 1, "progress": done.append}
    rows = mdpsolve.sweep(network, {"load": [0.2, 1]}, tmp_path / "old", **options).rows
    assert [row["status"] for row in rows] == ["solved", "simulated", "unstable", "unstable"]
    assert done == []


def test_a_stored_recommendation_opens_and_decides_as_it_did():
    best = mdpsolve.Recommendation.load(STORED / "recommendation-1.npz")
    assert best.network == mdpsolve.Network.load(STORED / "model-2.toml")
    run = mdpsolve.simulate(best.network, best, steps=2_000_000)
    assert run.average_cost == pytest.approx(
        best.average_cost, abs=best.half_width + run.half_width
    )


def test_a_stored_solution_keeps_its_sets_and_start():
    solution = mdpsolve.Solution.load(STORED / "solution-2.npz")
    assert (solution.estimate, list(solution.mdp.state_sets)) == (pytest.approx(2.5), ["far"])


def test_a_stored_result_with_two_priced_queues_still_proves_its_bounds():
    result = mdpsolve.Optimum.load(STORED / "result-priced-2.npz")
    assert result.converged
    assert all(condition.holds for condition in mdpsolve.recheck(result))


def test_a_stored_event_result_opens_and_still_proves_its_bounds():
    """Jobs come at the rate 1.5, leave at the rate 1, and cost 20 to turn away."""
    solution = mdpsolve.Solution.load(STORED / "event-result-1.npz")
    weights = [1.5**jobs for jobs in range(5)]  # the best policy admits up to four
    cost = (sum(jobs * w for jobs, w in enumerate(weights)) + 30 * weights[-1]) / sum(weights)
    assert solution.lower[0] <= cost <= solution.upper[0] <= 1.0001 * solution.lower[0]
    assert [solution.action({"jobs": n}) for n in (3, 4, 10**6)] == ["admit", "reject", "reject"]
    assert all(condition.holds for condition in mdpsolve.recheck(solution))


def test_a_stored_semi_markov_solution_keeps_its_durations_ends_and_terminal_values():
    """Drilling twice gives -2 + 20 / 4 + 3 / 4 * (-2 + 20 / 4)."""
    solution = mdpsolve.Solution.load(STORED / "solution-3.npz")
    again = mdpsolve.solve(solution.mdp, horizon=2, terminal_values=solution.terminal_values)
    assert (solution.estimate, again.estimate) == pytest.approx((5.25, 5.25))
    assert solution.mdp.state_labels.endings == {2: "site"}
    assert solution.mdp.time_step == 4  # selling takes 4, and drilling ends at the rate 1 / 8


def test_a_semi_markov_model_that_was_stored_uniformized_keeps_its_averages_and_totals():
    """Going out is free and takes 10. Coming back costs 6 and takes 2, or costs 9 and takes 4."""
    mdp = mdpsolve.MDP.load(STORED / "mdp-durations-2.npz")
    assert mdpsolve.solve(mdp).estimate == pytest.approx(6 / 12)
    assert mdpsolve.solve(mdp, goal=[0]).values[1] == pytest.approx(6)


@pytest.mark.parametrize("unit", [1e-3, 1, 60])
def test_the_gain_of_a_semi_markov_export_is_for_one_time_step(tmp_path, unit):
    mdp = mdpsolve.MDP([[0, 1], [1, 0]], states=[0, 1], costs=[0, 6])
    mdp.with_durations([10 * unit, 2 * unit]).save(tmp_path / "m.npz")
    mdp = mdpsolve.MDP.load(tmp_path / "m.npz")
    for export in (
        mdpsolve.MDP.from_quantecon(*mdp.to_quantecon()),
        mdpsolve.MDP.from_mdptoolbox(*mdp.to_mdptoolbox()),
    ):
        assert mdpsolve.solve(export).estimate / mdp.time_step == pytest.approx(-0.5 / unit)
    assert mdpsolve.solve(mdp, goal=[0]).values[1] == pytest.approx(6)


def test_a_stored_policy_that_states_its_kind_of_memory_opens():
    stored, named = (
        mdpsolve.evaluate(ODD, policy, truncate=1).average_cost
        for policy in (STORED / "policy-dvo-2.csv", "dvo")
    )
    assert stored == pytest.approx(named, rel=1e-9)


@pytest.mark.parametrize("cell", ["night", "2024-01-02"])
def test_a_column_about_time_that_holds_no_duration_is_only_named(tmp_path, cell):
    path = tmp_path / "m.csv"
    path.write_text(f"state,action,next state,probability,cost,time of day\na,x,a,1,6,{cell}\n")
    with pytest.warns(UserWarning, match="'time of day': not used"):
        assert mdpsolve.solve(mdpsolve.MDP.load(path)).estimate == pytest.approx(6)


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_recommendation_keeps_its_figures_when_saved_again(tmp_path, version):
    old = mdpsolve.Recommendation.load(STORED / f"recommendation-{version}.npz")
    old.save(tmp_path / "new.npz")
    assert mdpsolve.Recommendation.load(tmp_path / "new.npz").to_dict() == old.to_dict()
