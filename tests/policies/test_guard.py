import itertools

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import linalg

import mdpsolve
from mdpsolve import DemandPoint, Edge, Network
from mdpsolve.optimum.proof.network import guard as proof
from tests.cases import ROOT, load, path, point

PAIR = Network([point("a", 0.2, 1.0, 2.0), point("b", 0.1, 1.0)], [("a", "b")], switching_rate=2)


def stubborn(node, jobs):
    return "a"


def cost_by_definition(limit, box):
    """The guard around `stubborn` on PAIR, written out state by state. A mode is polling's target."""
    states = list(itertools.product((None, 0, 1), (0, 1), range(box), range(box)))
    numbers, rates = (
        {state: n for n, state in enumerate(states)},
        sparse.lil_array((len(states),) * 2),
    )
    for (mode, node, *jobs), number in numbers.items():
        if sum(jobs) < (limit if mode is None else limit // 2):
            mode = None
        elif mode is None:
            mode = node
        if mode == node and not jobs[node]:
            mode = 1 - mode
        moves = [(0.2, node, jobs[0] + 1, jobs[1]), (0.1, node, jobs[0], jobs[1] + 1)]
        if (mode or 0) != node:
            moves.append((2.0, 1 - node, *jobs))
        elif jobs[node]:
            moves.append((1.0, node, jobs[0] - (node == 0), jobs[1] - (node == 1)))
        for rate, *after in moves:
            if max(after[1:]) < box:
                rates[number, numbers[mode, *after]] += rate
                rates[number, number] -= rate
    system = sparse.vstack([np.ones((1, len(states))), rates.tocsc().T[1:]]).tocsc()
    law = linalg.spsolve(system, np.eye(1, len(states))[0])
    return law @ [2 * a + b for _, _, a, b in states]


@pytest.mark.parametrize("limit", [2, 7])
@pytest.mark.parametrize("rtol", [1e-2, 1e-6])
def test_the_bounds_hold_the_cost_of_the_chain_written_out(limit, rtol):
    result = mdpsolve.evaluate(PAIR, mdpsolve.guard(PAIR, stubborn, limit=limit), rtol=rtol)
    assert result.lower - 1e-9 <= cost_by_definition(limit, 26) <= result.upper + 1e-9
    assert result.relative_width <= rtol


def test_every_bound_on_the_way_holds():
    reports = []
    mdpsolve.evaluate(PAIR, mdpsolve.guard(PAIR, stubborn, limit=3), progress=reports.append)
    exact = cost_by_definition(3, 26)
    assert reports[0].lower < 0.95 * exact  # the first region is far too small
    assert all(step.lower <= exact <= (step.upper or np.inf) for step in reports)


def test_an_entry_that_would_raise_the_test_function_proves_nothing():
    chain = mdpsolve.MarkovChain([[0, 1], [1, 0]], [0, 1])
    cut = proof.Cut(chain, 0, np.array([0.0, 1.0]), np.array([1]))
    assert proof.bound(cut, np.zeros(2), np.zeros(1), 1) == pytest.approx(1, rel=1e-4)
    assert proof.bound(cut, np.zeros(2), np.full(1, np.nan), 1) == np.inf


def taking_turns(node, jobs, memory=0):
    memory = 1 - memory if node == "ab"[memory] and not jobs[memory] else memory
    return "ab"[memory], memory


@pytest.mark.parametrize("inner", ["dvo", taking_turns], ids=["dvo", "memory"])
def test_the_simulator_and_the_chain_agree_on_a_plant(inner):
    points = [
        DemandPoint("a", arrival_rate=0.3, service_phases=[2, 3], holding_cost=1),
        DemandPoint("b", arrival_rate=0.3, service_rate=1, holding_cost=2, capacity=2, loss_cost=3),
    ]
    network = Network(points, [Edge("a", "b", 1.0, 2.0, cost=0.5)])
    policy = mdpsolve.guard(network, inner, limit=3)
    exact, run = (
        mdpsolve.evaluate(network, policy),
        mdpsolve.simulate(network, policy, steps=400_000),
    )
    assert exact.relative_width <= 1e-3
    assert run.average_cost == pytest.approx(exact.average_cost, abs=2 * run.half_width)


def test_k_stop_no_longer_starves_a_queue(cli):
    bare, guarded = (
        cli("simulate", path("starved"), "--policy", name, "--json").json
        for name in ("2-stop", "guarded:2-stop")
    )
    assert (bare["diverging"], guarded["diverging"]) == (True, False)


def test_k_stop_no_longer_diverges_on_a_lattice():
    network = mdpsolve.Study.load(ROOT / "validation/lattice.toml").instance(56)
    bare, guarded, dvo = (
        mdpsolve.simulate(network, name, steps=2_000_000)
        for name in ("2-stop", "guarded:2-stop", "dvo")
    )
    assert bare.diverging
    assert guarded.average_cost < 1.5 * dvo.average_cost


def test_a_guard_that_is_never_reached_changes_nothing():
    network = load("three_points")
    bare, guarded = (mdpsolve.simulate(network, name) for name in ("2-stop", "guarded-999:2-stop"))
    assert bare.average_cost == guarded.average_cost


def test_it_keeps_polling_down_to_half_its_limit():
    policy = mdpsolve.guard(PAIR, stubborn, limit=6)
    assert policy.action("a", (0, 5)) == "a"
    target = policy.decide("a", (0, 6)).target
    assert [policy.action("b", (0, jobs), target=target) for jobs in (3, 2)] == ["b", "a"]


def test_the_command_line_guards_a_rule_in_a_file(cli, tmp_path):
    PAIR.save(model := tmp_path / "pair.toml")
    (code := tmp_path / "rule.py").write_text("def rule(node, jobs):\n    return 'a'\n")
    result = cli("evaluate", model, "--policy", f"guarded-7:{code}:rule", "--json").json
    assert result["lower"] <= cost_by_definition(7, 26) <= result["upper"]


@pytest.mark.parametrize(
    ("name", "cause"), [("guarded-1:dvo", "limit"), ("guarded:dvoo", "did you mean 'dvo'")]
)
def test_a_bad_guard_is_refused(name, cause):
    with pytest.raises(mdpsolve.InputError, match=cause):
        mdpsolve.make_policy(PAIR, name)


def test_a_guard_around_a_guard_keeps_the_lower_limit():
    twice = mdpsolve.guard(PAIR, mdpsolve.guard(PAIR, stubborn, limit=4), limit=30)
    assert twice.limit == mdpsolve.make_policy(PAIR, "guarded-30:guarded-4:guarded:dvo").limit == 4


def test_an_exported_table_keeps_the_guard(tmp_path):
    mdpsolve.guard(PAIR, stubborn, limit=4).to_csv(file := tmp_path / "table.csv", max_jobs=8)
    table = mdpsolve.make_policy(PAIR, file)
    assert [table.action("a", (0, jobs)) for jobs in (3, 6)] == ["a", "b"]
    with pytest.warns(UserWarning, match="without its guard"):
        mdpsolve.guard(PAIR, "dvo").to_csv(file, max_jobs=2)


def test_a_rule_with_modes_does_not_see_a_loss_at_a_capacity():
    rule = mdpsolve.solve(PAIR, method="marginals", allow_partial=True)
    assert rule.to_dict()["polling"]["modes"]
    full = PAIR.replace(demand_points={"b": {"arrival_rate": 2, "capacity": 1}})
    policy = mdpsolve.guard(full, rule, limit=8)
    exact, run = mdpsolve.evaluate(full, policy), mdpsolve.simulate(full, policy, steps=4_000_000)
    assert run.average_cost == pytest.approx(exact.average_cost, abs=2 * run.half_width)


def test_the_usual_limit_leaves_room_for_economic_batches():
    points = [point("a", 1.0, 10.0, 0.01), point("b", 2.0, 14.0, 0.01)]
    network = Network(points, [Edge("a", "b", 8.0, cost=60.0)])

    def batching(node, jobs):
        here = "ab".index(node)
        return "ba"[here] if not jobs[here] and jobs[1 - here] >= (70, 140)[1 - here] else node

    bare, guarded = (
        mdpsolve.simulate(network, policy, steps=300_000).average_cost
        for policy in (batching, mdpsolve.guard(network, batching))
    )
    assert guarded == bare < mdpsolve.evaluate(network, "polling").average_cost / 10
