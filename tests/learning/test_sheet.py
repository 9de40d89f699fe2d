"""The rule sheet: that its table says what its policy does, and that tuning finds a good one."""

import itertools
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import mdpsolve
from benchmarks.draws import _line, costly_line
from mdpsolve import DemandPoint, Edge, Network
from mdpsolve._core.budget import Budget
from mdpsolve.evaluation.comparison import Entry
from mdpsolve.learning.network.drafts import Drafts
from mdpsolve.learning.network.lots import Lots
from mdpsolve.learning.network.search import Search
from mdpsolve.learning.network.sheet import rule_sheet
from mdpsolve.learning.network.walks import ACTION, LEVELS, NODE, Walks
from mdpsolve.models.network.network import dynamics
from mdpsolve.policies.network.guard import Guarded
from mdpsolve.policies.network.learned.sheet import Sheet, SheetPolicy
from mdpsolve.policies.network.policy import behaviour
from tests.cases import ROOT, networks, plants, point

COSTLY = Network.load(ROOT / "benchmarks/cases/lines/costly.toml")
CLUSTERS = Network.load(ROOT / "benchmarks/cases/large/d6_2.toml")
ABC = mdpsolve.complete_graph(
    [point(name, 0.1, 1, cost) for name, cost in zip("abc", (1, 2, 3), strict=True)],
    switching_rate=1,
)


def family_line(**restrictions):
    """Three families of three. Going to an earlier family takes a long cleaning."""
    points = [point(f"p{number}", 0.06 + 0.02 * number, 1.8, 1) for number in range(9)]
    times = [[0.13, 0.2, 0.2], [0.6, 0.2, 0.3], [0.85, 0.6, 0.17]]
    edges = [
        Edge(f"p{a}", f"p{b}", rate=1 / times[a // 3][b // 3], one_way=True)
        for a, b in itertools.permutations(range(9), 2)
    ]
    return Network(points, edges, **restrictions)


def printed(network, sheet):
    policy = Guarded(network, SheetPolicy(network, sheet), 10**6)
    return rule_sheet(policy, Entry("rule sheet", "simulated", 1.0, 0.1))


def tuned(network, seconds):
    search = Search(network, 0, Budget(steps=10**7))
    return search._tune_sheet(search.lots.order, search.budget.allow(seconds))


def actions(policy, states):
    found, target = "", None
    for node, jobs in states:
        decision = policy.decide(node, jobs, target=target)
        found, target = found + decision.action, decision.target
    return found


def test_a_round_skips_waits_breaks_off_and_resumes():
    policy = SheetPolicy(ABC, Sheet(tuple("abc"), {"b": 3, "c": 9}, {"c": 2}, tuple("cba")))
    jobs = (0, 2, 1), (0, 3, 1), (1, 3, 2), (1, 3, 1), (1, 3, 0), (1, 1, 0), (1, 0, 0)
    assert actions(policy, zip("aabccbb", jobs, strict=True)) == "abccbba"


def test_scores_wait_for_enough_and_turn_back_only_if_the_sheet_says_so():
    sheet = Sheet(tuple("abc"), {}, {}, tuple("cba"), serves_on=True, wait_at=("b",))
    weights, zones = {"A": {"a": 1, "b": 2, "c": 5}}, dict.fromkeys("abc", "A")
    sheet = replace(sheet, weights=weights, zones=zones, least_score=6)
    states = [("c", (5, 0, 0)), ("a", (0, 3, 1)), ("a", (0, 3, 2)), ("a", (1, 3, 2))]
    assert actions(SheetPolicy(ABC, sheet), states) == "bbbb"
    assert actions(SheetPolicy(ABC, replace(sheet, turns_back=True)), states) == "bbca"


def by_hand(sheet, at, jobs):
    """Where a reader goes from an empty queue, by the table and the figures in the instructions."""
    cells, headings = sheet.table
    rows = {row[0]: dict(zip(headings, row, strict=True)) for row in cells}
    own, words = rows.get(at, {}), " ".join(sheet.instructions)

    def figure(name, heading, otherwise):
        return int(rows.get(name, {}).get(heading, "").replace(",", "") or otherwise)

    firsts = re.findall(r"(\w+) \((\d+)\)", own.get("When it is empty, go to", ""))
    choices = [name for name, least in firsts if jobs[name] >= int(least)]
    if "score each queue" in words:
        column = f"From {own['Zone']}" if "Zone" in own else "Weight"
        scores = {name: jobs[name] * figure(name, column, 0) for name in rows if name in jobs}
        least = re.search(r"if that is ([\d,]+) or more", words)
        least = int(least[1].replace(",", "")) if least else 1
        choices += [max(scores, key=scores.get)] if max(scores.values()) >= least else []
    else:
        order = re.search(r"this round that .*?: (.*), and again", words)[1].split(" → ")
        choices += [name for name in order if jobs[name] >= figure(name, "Smallest batch", 1)]
    if sum(jobs.values()) < figure(at, "Jobs in all", 0):
        choices = []
    urgent = [name for name in jobs if jobs[name] >= figure(name, "Urgent at", 10**9)]
    aim = min([*choices[:1], *urgent], key=lambda name: figure(name, "Rank", 0), default=None)
    return aim or own.get("Wait at") or at


@pytest.mark.parametrize("network", [COSTLY, family_line()], ids=["costly", "families"])
def test_the_printed_table_is_the_policy(network):
    rng, model = np.random.default_rng(0), dynamics(network)
    lots = Lots(model, rng)
    drafts, seen = Drafts(model, lots, rng), set()
    rounds = list(drafts.rounds(lots.order))
    for sheet in [*rounds[:3], *list(drafts.scored(rounds[0]))[:2]]:
        for _ in range(25):
            sheet = rng.choice(drafts.revisions(sheet))(sheet)
        shown, policy = printed(network, sheet), SheetPolicy(network, sheet)
        seen |= set(shown.table[1])
        for _ in range(60):
            at = str(rng.choice(network.nodes))
            counts = rng.poisson(lots.common * rng.uniform(0, 1.5)).tolist()
            jobs = dict(zip(network.nodes, counts, strict=True)) | {at: 0}
            decision = policy.decide(at, list(jobs.values()))
            expected = by_hand(shown, at, jobs)
            if decision.route:
                assert decision.route == (expected,)
            else:  # on the quickest way to the place to wait
                hop = model.graph.next_hops[model.node_index(at), model.node_index(expected)]
                assert decision.action == network.nodes[hop]
    assert {"When it is empty, go to", "Urgent at", "Wait at"} <= seen
    assert ({"Jobs in all", "Weight"} if lots.idles else {"From B"}) <= seen


@pytest.mark.parametrize("switches", [True, False])
@pytest.mark.parametrize("jobs", [True, False])
def test_the_words_abandon_only_what_can_be_abandoned(switches, jobs):
    network = CLUSTERS.replace(interrupt_switches=switches, interrupt_jobs=jobs)
    lots = Lots(dynamics(network), rng := np.random.default_rng(0))
    drafts = Drafts(dynamics(network), lots, rng)
    sheet = next(drafts.scored(next(drafts.rounds(lots.order))))
    words = " ".join(printed(network, replace(sheet, urgent_at={"1": 9})).lines)
    for abandons in ("or going to", "before you have got away", "keep scoring"):
        assert (abandons in words) == switches
    assert "if you would otherwise wait" in words
    assert ("at once" in words, "finish the job in hand" in words) == (jobs, not jobs)


@given(st.one_of(networks(), plants()), st.booleans(), st.booleans(), st.sampled_from([0, 30]))
def test_every_draft_and_revision_fits_its_network(network, switches, jobs, money):
    network = network.replace(interrupt_switches=switches, interrupt_jobs=jobs)
    network = network.replace(switching_cost=money) if len(network.edges) else network
    rng, model = np.random.default_rng(0), dynamics(network)
    lots = Lots(model, rng)
    drafts = Drafts(model, lots, rng)
    rounds = list(drafts.rounds(lots.order))
    for sheet in [*rounds[:3], rounds[-1], *drafts.scored(rounds[-1])][:6]:
        for _ in range(12):
            sheet = rng.choice(drafts.revisions(sheet))(sheet)
            sheet.check(model)
        empty = [0] * len(network.demand_points)
        action = SheetPolicy(network, sheet).action(network.nodes[0], empty)
        assert action == network.nodes[0] or sheet.wait_at


def test_a_threshold_cycle_is_a_sheet():
    """A simulation of this cycle that shares no code with the package gave 5.70 ± 0.02."""
    order, jobs = ("red", "blue", "green", "white", "black"), (70, 105, 56, 140, 42)
    rows = {order[place - 1]: ((order[place], jobs[place]),) for place in range(5)}
    cycle = Sheet(order, dict.fromkeys(order, 999), {}, order, go_first=rows, serves_on=True)
    run = mdpsolve.simulate(COSTLY, SheetPolicy(COSTLY, cycle), steps=4_000_000)
    assert run.average_cost == pytest.approx(5.70, abs=0.02 + run.half_width)


def test_a_sheet_stored_as_arrays_keeps_its_cost():
    file = ROOT / "tests/stored/recommendation-sheet-1.npz"
    best = mdpsolve.Recommendation.load(file)
    assert best.sheet.order == tuple("abac")
    assert (best.sheet.skip_below, best.sheet.urgent_at) == ({"a": 2, "c": 3}, {"c": 2, "b": 3})
    for policy in (best.policy, f"sheet:{file}"):
        cost = mdpsolve.evaluate(best.network, policy).average_cost
        assert cost == pytest.approx(3.847629696849034, rel=1e-9)  # as its release found


@pytest.mark.parametrize(
    "fault",
    [
        {"order": ("a", "b")},
        {"skip_below": {"a": 0}},
        {"go_first": {"a": (("d", 1),)}},
        {"wait_at": ("d",)},
        {"weights": {"A": {"a": 1, "b": 1, "c": 1}}, "zones": {"a": "A"}},
        {"weights": {"A": {"a": 1}}, "zones": dict.fromkeys("abc", "A")},
    ],
)
def test_a_sheet_that_does_not_fit_is_refused(fault):
    with pytest.raises(mdpsolve.InputError, match="does not fit"):
        SheetPolicy(ABC, replace(Sheet(tuple("abc"), {}, {}, tuple("abc")), **fault))


def test_lots_are_the_economic_batches_of_the_cheapest_round():
    model = dynamics(COSTLY)
    lots, costs = Lots(model, np.random.default_rng(0)), model.graph.costs
    least = min(costs[np.roll(order, 1), order].sum() for order in itertools.permutations(range(5)))
    gathering = model.arrival_rates * (1 - model.loads)
    rates = model.holding_costs * gathering

    def fluid(spans):
        """The cost of a round in which each queue is left alone for a span, and the rest is idle."""
        cycle = spans @ (1 - model.loads) / (len(spans) - 1)
        return (least + rates @ spans**2 / 2) / cycle, cycle - spans

    best = minimize(
        lambda spans: fluid(spans)[0],
        np.full(5, 60.0),
        constraints={"type": "ineq", "fun": lambda spans: fluid(spans)[1]},
        tol=1e-12,
    )
    assert lots.idles and not Lots(dynamics(CLUSTERS), np.random.default_rng(0)).idles
    assert lots.common == pytest.approx(gathering * best.x, rel=0.01)
    assert lots.own == pytest.approx(np.sqrt(2 * 61 * gathering / model.holding_costs), rel=0.03)


def test_with_costly_changeovers_the_policy_and_its_sheet_beat_the_threshold_cycle():
    best = mdpsolve.recommend(COSTLY, method="learned", steps=1_500_000)
    assert best.average_cost + best.half_width < 5.68
    assert best.sheet.average_cost + best.sheet.half_width < 5.68


def test_a_sheet_beats_the_cycle_where_the_order_matters_much():
    """The best threshold cycle of benchmarks/cycles.py costs 2.615 ± 0.001 here."""
    line = costly_line(2, 8)
    run = mdpsolve.simulate(line, tuned(line, 0.3), steps=2_000_000)
    assert run.average_cost + run.half_width < 2.614


def test_a_sheet_beats_the_cycle_where_batches_are_small():
    """The best threshold cycle of benchmarks/cycles.py costs 0.3592 ± 0.0003 here."""
    line = _line(np.random.default_rng(1), 5, 0.55, 20)
    run = mdpsolve.simulate(line, tuned(line, 0.3), steps=1_000_000)
    assert run.average_cost + run.half_width < 0.3589


def test_a_sheet_is_within_a_tenth_of_the_full_policy():
    """Fitted values cost about 3.68 here."""
    run = mdpsolve.simulate(CLUSTERS, tuned(CLUSTERS, 0.5), steps=2_000_000)
    assert run.average_cost + run.half_width < 1.1 * 3.68


def test_with_no_interruptions_a_sheet_beats_the_wheel():
    line = family_line(interrupt_switches=False, interrupt_jobs=False)
    sheet, wheel = (
        mdpsolve.simulate(line, policy, steps=3_000_000) for policy in (tuned(line, 0.7), "wheel")
    )
    assert sheet.average_cost + sheet.half_width < wheel.average_cost - wheel.half_width


def test_in_overload_a_sheet_gives_up_the_jobs_that_are_worth_least():
    points = [
        DemandPoint(
            name, arrival_rate=2, service_rate=1, holding_cost=1, capacity=3, loss_cost=loss
        )
        for name, loss in (("cheap", 1), ("dear", 40), ("middling", 5))
    ]
    network = mdpsolve.complete_graph(points, switching_rate=1)
    cost = mdpsolve.evaluate(network, tuned(network, 0.2)).average_cost
    assert cost < 1.01 * mdpsolve.solve(network).average_cost


def test_the_walks_that_learning_samples_finish_their_jobs():
    def abandoned(network):
        walks = Walks(dynamics(network), np.random.default_rng(0))
        rule = behaviour(mdpsolve.make_policy(network, "c-mu")).rule
        samples = walks.sample(rule, walks.walker(), 400, 1)
        own = samples[np.arange(len(samples)), LEVELS + samples[:, NODE]]
        return np.sum((own % 2 == 1) & (samples[:, ACTION] != samples[:, NODE]))

    points = [point("a", 0.3, [2, 2], 1), point("b", 0.3, [2, 2], 5)]
    network = Network(points, [("a", "b")], switching_rate=5)
    assert abandoned(network) > 0 == abandoned(network.replace(interrupt_jobs=False))
