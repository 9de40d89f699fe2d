import functools
import html
import itertools
import json
import re
import threading
from dataclasses import replace

import numpy as np
import pytest

import mdpsolve
from mdpsolve import DemandPoint, Edge, Network
from mdpsolve._core.budget import Budget
from mdpsolve._core.display.digits import estimate
from mdpsolve._core.display.units import Units
from mdpsolve.learning.network import trial, wording
from mdpsolve.learning.network.figures import comparison_rows
from mdpsolve.learning.network.shortening import worth_shortening
from mdpsolve.policies.user_code.supervisor import MiscompiledError, Supervisor
from tests.cases import ROOT, load, point

LINE = Network(
    [point("red", 0.3, 1.5, 8.0), point("blue", 0.25, 1.0, 1.0)],
    [("red", "blue")],
    switching_rate=3,
    time_unit="hour",
    currency="EUR",
)


def stays_put(node, jobs):
    return node


@functools.cache
def advised():
    return mdpsolve.recommend(LINE, policies=["wheel", stays_put], steps=1_000_000)


def page_of(result, folder):
    """The manager's part and the supervisor's, as text with a line for each row or paragraph."""
    result.report(folder / "page.html")
    body = (folder / "page.html").read_text().partition("</style>")[2]
    text = html.unescape(re.sub(" *(<[^>]*>)+", " ", body)).replace("\N{NO-BREAK SPACE}", " ")
    return text.split("For the supervisor")


def findings(network, policy, sheet, *practices, seconds=0.5):
    policy, sheet, *practices = (
        mdpsolve.make_policy(network, spec) for spec in (policy, sheet, *practices)
    )
    return trial.measure(policy, sheet, practices, [], 0, Budget().allow(seconds), least=0)


def test_the_saving_is_the_difference_of_the_exact_costs():
    best = advised()
    wheel, unstable = best.measured.practices
    today = mdpsolve.evaluate(LINE, "wheel").average_cost
    assert wheel.saving == pytest.approx(today - best.upper, abs=1.5 * wheel.saving_half_width)
    assert wheel.saving > 5 * wheel.saving_half_width
    assert wheel.saving - wheel.sheet_saving == pytest.approx(best.sheet.excess)
    assert [entry.excess for entry in best.policies if entry.policy == "wheel"] == [wheel.saving]
    assert (unstable.saving, unstable.average_cost) == (None, None)
    assert unstable.growing_queues == ("blue",)


def test_changeovers_are_counted_over_their_own_stretch_of_the_run():
    # Polling spends all the time in which it does not serve on changeovers of mean 1/3.
    found = findings(LINE, "polling", "polling")
    for measured in found.measured, found.fixed_times:
        rate = 3 * (1 - LINE.traffic_intensity)
        assert measured.recommended.changeover_rate == pytest.approx(rate, rel=0.02)


def test_fixed_times_give_the_cost_of_an_m_d_1_queue():
    found = findings(Network([point("a", 0.5, 1.0, 1.0)]), "polling", "polling", "wheel")
    for measured, jobs in (found.measured, 1.0), (found.fixed_times, 0.75):
        (today,) = measured.practices
        assert today.average_cost == pytest.approx(jobs, abs=2 * today.half_width)
        assert today.saving == today.saving_half_width == 0
    assert found.worth_shortening == ()


@pytest.mark.parametrize(
    ("saving", "half_width", "words"),
    [
        (0.5, 0.1, "saves 0.50 ± 0.10 EUR per hour, or about 5%"),
        (0.09, 0.1, "shows no saving: the difference, 0.09 ± 0.10 EUR per hour, is within noise"),
        (-0.5, 0.1, "saves nothing: it costs 0.50 ± 0.10 EUR per hour more"),
        (0, 0, "saves nothing, since it does just the same"),
    ],
)
def test_only_a_clear_saving_is_called_one(saving, half_width, words):
    assert wording.verdict(saving, half_width, 10, Units("hour", "EUR")) == words


def test_each_reader_gets_the_figures_of_their_own_policy(tmp_path):
    best = advised()
    manager, supervisor = page_of(best, tmp_path)
    for measured in best.measured, best.fixed_times:
        wheel = measured.practices[0]
        assert estimate(wheel.saving, wheel.saving_half_width) in manager
    assert "Today's practice 2 does not keep up" in manager
    assert "Lead times, in hours" in manager and "EUR per hour" in supervisor
    assert not re.search(r"-stop|dvo|guard|stage|unit of time", manager + supervisor)

    own = [replace(queue, mean_waiting_time=987.0) for queue in best.measured.sheet.queues]
    slow = replace(best.measured, sheet=replace(best.measured.sheet, queues=tuple(own)))
    assert page_of(replace(best, measured=slow), tmp_path)[1].count(" 990 ") == 2


def test_a_product_that_waits_much_longer_is_named():
    measured = findings(LINE, "c-mu", "wheel", "wheel").measured
    (warning,) = wording.service_warnings(measured, Units("hour"))
    assert "recommended policy" in warning and "blue" in warning and "red" not in warning


def test_a_product_that_is_never_made_is_named_and_survives_a_file(tmp_path):
    network = LINE.replace(demand_points={"blue": {"capacity": 3}})
    measured = findings(network, stays_put, "wheel").measured
    assert list(wording.service_warnings(measured, Units())) == [
        "The recommended policy turns away many jobs of blue (100%)."
    ]
    replace(advised(), measured=measured, fixed_times=None).save(tmp_path / "best.npz")
    stored = mdpsolve.Recommendation.load(tmp_path / "best.npz")
    assert np.isnan(stored.measured.recommended.queues[1].mean_sojourn_time)
    assert not re.search(r"\bnan\b", "".join(page_of(stored, tmp_path)))
    fields = json.loads(json.dumps(replace(stored, lower=0.0).to_dict(), allow_nan=False))
    assert fields["measured"]["recommended"]["queues"][1]["mean_sojourn_time"] is None
    assert (fields["gap"], fields["time_unit"], fields["currency"]) == (None, "hour", "EUR")


@pytest.mark.parametrize(
    ("excess", "width", "proven", "words"),
    [
        (0.5, 0.1, False, "costs 0.50 ± 0.10 EUR per hour more"),
        (-0.05, 0.1, False, "costs the same as"),
        (-0.5, 0.1, False, "Prefer the rule sheet"),
        (-0.5, 0.1, True, "costs the same as"),
        (0, 0, False, "does just as the rule sheet does"),
    ],
)
def test_the_reader_is_told_when_the_sheet_is_as_good(tmp_path, excess, width, proven, words):
    sheet = replace(advised().sheet, excess=excess, excess_half_width=width)
    best = replace(advised(), sheet=sheet, half_width=None if proven else 0.2)
    assert words in page_of(best, tmp_path)[0]


def test_the_table_of_policies_has_the_same_run_for_the_optimum_and_its_sheet():
    (recommended, *_), _ = comparison_rows(advised())
    run = advised().measured.recommended
    assert advised().half_width is None
    assert recommended[1] == estimate(run.average_cost, run.half_width)


def test_only_what_is_split_into_steps_is_said_to_vary_less(tmp_path):
    ways = [("red", "blue"), ("red", "depot"), ("depot", "blue")]
    for edges, steadier in (ways, False), (ways[1:], True):
        network = Network(LINE.demand_points, edges, stages=["depot"], switching_rate=3)
        best = replace(advised(), policy=mdpsolve.make_policy(network, "wheel"), fixed_times=None)
        assert ("changeovers are several" in page_of(best, tmp_path)[0]) == steadier


def test_without_a_practice_no_saving_is_claimed(tmp_path):
    best = mdpsolve.recommend(LINE, steps=200_000)
    manager = page_of(best, tmp_path)[0]
    assert best.measured.practices == best.fixed_times.practices == ()
    assert "no saving over it is claimed" in manager and "saves" not in manager


def test_a_saved_result_gives_the_same_figures_and_page(tmp_path):
    advised().save(tmp_path / "best.npz")
    stored = mdpsolve.Recommendation.load(tmp_path / "best.npz")
    assert (stored.measured.recommended, stored.worth_shortening) == (
        advised().measured.recommended,
        advised().worth_shortening,
    )
    assert page_of(stored, tmp_path) == page_of(advised(), tmp_path)


@pytest.mark.parametrize("version", [1, 2])
def test_every_stored_version_gives_a_page(tmp_path, version):
    best = mdpsolve.Recommendation.load(ROOT / f"tests/stored/recommendation-{version}.npz")
    manager, supervisor = page_of(best, tmp_path)
    assert estimate(best.sheet.average_cost, best.sheet.half_width) in supervisor
    assert ("Average wait" in supervisor, "Fixed times" in manager) == (version > 1,) * 2


def test_an_interruption_keeps_the_saving_and_skips_the_rest(tmp_path):
    cancel = threading.Event()
    cancel.set()
    best = mdpsolve.recommend(LINE, policies=["polling"], steps=300_000, cancel=cancel)
    assert (best.fixed_times, best.worth_shortening) == (None, ())
    assert best.measured.practices[0].saving is not None
    assert "it was interrupted" in page_of(best, tmp_path)[0]


@pytest.mark.parametrize(
    ("policies", "cause"),
    [
        ("wheel", "must be a list"),
        (["weel"], "did you mean 'wheel'"),
        (["guarded:optimal"], "used today"),
        ([lambda node, jobs: "green"], "green"),
    ],
)
def test_a_bad_practice_is_refused_before_the_search(policies, cause):
    said = []
    with pytest.raises(mdpsolve.InputError, match=cause):
        mdpsolve.recommend(LINE, policies=policies, steps=100_000, progress=said.append)
    assert said == []


def test_the_command_prints_the_saving_and_keeps_a_practice_s_file(cli, tmp_path):
    LINE.save(model := tmp_path / "line.toml")
    command = "recommend", model, "--steps", 300_000, "--policy"
    (today,) = cli(*command, "polling", "--json").json["measured"]["practices"]
    shown = " ".join(cli(*command, "polling", "--out", file := tmp_path / "a.npz").out.split())
    assert f"saves {estimate(today['saving'], today['saving_half_width'])} EUR per hour" in shown
    before = file.read_bytes()
    assert cli(*command, f"sheet:{file}", "--out", file).status == 2
    assert file.read_bytes() == before


def three_products(seed):
    rng = np.random.default_rng(seed)
    loads, rates, costs = 0.5 * rng.dirichlet([2] * 3), *rng.uniform([0.5, 1], [2, 10], (3, 2)).T
    points = [
        DemandPoint(name, arrival_rate=load * rate, service_rate=rate, holding_cost=cost)
        for name, load, rate, cost in zip("abc", loads, rates, costs, strict=True)
    ]
    pairs = itertools.permutations("abc", 2)
    edges = [Edge(*pair, rate=rng.uniform(1.1, 2), one_way=True) for pair in pairs]
    return Network(points, edges, interrupt_switches=False, interrupt_jobs=False)


@pytest.mark.parametrize("seed", range(3))
def test_the_changeover_named_first_saves_about_what_its_exact_chain_says(seed):
    network = three_products(seed)
    policy = mdpsolve.make_policy(network, "wheel")

    def exact(changed):
        return mdpsolve.evaluate(changed, policy, truncate=10, rtol=1e-4).average_cost

    halved = {
        (edge.source, edge.target): exact(
            network.replace(edges={(edge.source, edge.target): {"rate": 2 * edge.rate}})
        )
        for edge in network.edges
    }
    first, cost = findings(network, policy, policy).worth_shortening[0], exact(network)
    saving = cost - halved[first.source, first.target]
    assert saving > 2 / 3 * (cost - min(halved.values()))
    assert 1 / 2 < first.time_saving / saving < 2


def test_a_changeover_through_stages_has_their_time_and_cost():
    network = load("three_points").replace(switching_cost=2)
    run = mdpsolve.simulate(network, "polling", steps=200_000)
    found = worth_shortening(network, run, run)
    assert {each.time_saving for each in found} == {None}
    assert sum(each.cost_saving for each in found) == pytest.approx(run.costs.switching / 2, 1e-3)
    assert sum(each.rate * each.time for each in found) == pytest.approx(run.shares.switching, 0.03)


def test_other_outputs_carry_the_units(cli, tmp_path):
    LINE.save(model := tmp_path / "line.toml")
    sweep = "--vary", "load=0.3", "--policy", "wheel", "--steps", 20_000, "--workers", 1
    for command, *flags in (
        ["solve"],
        ["sensitivity"],
        ["sweep", *sweep, "--out", tmp_path / "loads"],
    ):
        assert "EUR per hour" in cli(command, model, *flags).out
    assert "EUR per hour" in (tmp_path / "loads/sweep.md").read_text()
    assert "EUR per hour" in mdpsolve.plots.bounds(mdpsolve.solve(LINE)).get_ylabel()
    assert mdpsolve.plots.path(LINE, "wheel").get_xlabel() == "Time (hours)"


def test_a_practice_that_is_miscompiled_is_measured_in_python(monkeypatch):
    expected, review = findings(LINE, "wheel", "wheel", stays_put, seconds=0.01), Supervisor.review

    def fails_once(supervisor, steps):
        monkeypatch.setattr(Supervisor, "review", review)
        raise MiscompiledError

    monkeypatch.setattr(Supervisor, "review", fails_once)
    assert findings(LINE, "wheel", "wheel", stays_put, seconds=0.01).others == expected.others
    assert Supervisor.review is review


def test_a_saving_that_needs_random_times_gets_a_warning(tmp_path):
    best, warning = advised(), "A saving may not hold"
    assert warning not in page_of(best, tmp_path)[0]
    wheel, unstable = best.fixed_times.practices
    lost = replace(best.fixed_times, practices=(replace(wheel, saving=-1.0), unstable))
    assert warning in page_of(replace(best, fixed_times=lost), tmp_path)[0]


def test_a_function_does_not_pass_for_the_built_in_rule_of_its_name(tmp_path):
    def wheel(node, jobs):
        return "red" if jobs[0] else "blue"

    manager = page_of(mdpsolve.recommend(LINE, policies=[wheel], steps=100_000), tmp_path)[0]
    assert "a rule that the planner supplied" in manager and "fixed order" not in manager


def test_stored_figures_that_do_not_match_are_refused(tmp_path):
    best = advised()
    replace(best, fixed_times=replace(best.fixed_times, practices=())).save(tmp_path / "best.npz")
    with pytest.raises(mdpsolve.InputError, match="do not fit"):
        mdpsolve.Recommendation.load(tmp_path / "best.npz")
