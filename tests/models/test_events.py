import numpy as np
import pytest

from mdpsolve import MDP, Event, EventModel, InputError, Solution, gallery, solve


@pytest.mark.parametrize(
    ("arrival", "second", "published"),
    [(0.3, 1.5, 0.671), (0.3, 1, 0.843), (0.6, 1.5, 2.084), (0.6, 1, 2.829)],
)
def test_criss_cross(arrival, second, published):
    """Dai and Gluzman, arXiv:2008.01644."""
    solution = solve(gallery.criss_cross(arrival, second))
    assert solution.estimate == pytest.approx(published, abs=5e-4)
    assert solution.lower[0] <= solution.estimate <= solution.upper[0] <= 1.0001 * solution.lower[0]


@pytest.mark.parametrize(
    ("arrival", "costs", "published"),
    [
        (3, {2: 9, 4: 13, 8: 21}, 8.475),
        (2, {1: 1, 4: 50, 7: 500}, 21.091),
        (20, {24: 1, 27: 1.5, 30: 5}, 3.902),
    ],
)
def test_service_rate_control(arrival, costs, published):
    """Sennott, Stochastic Dynamic Programming and the Control of Queueing Systems, section 10.4."""
    assert solve(gallery.service_rate_control(arrival, costs), rtol=1e-6).estimate == pytest.approx(
        published, abs=5e-4
    )


def test_discrete_time_service_control():
    """Puterman and Chan, draft of 2025, section 7.10."""
    states, speeds = np.divmod(np.arange(300), 3)
    rows = np.zeros((300, 100))
    for target, chance in (
        (states + 1, 0.2),
        (states - 1, 0.2 * (speeds + 1)),
        (states, 0.6 - 0.2 * speeds),
    ):
        np.add.at(rows, (np.arange(300), target.clip(0, 99)), chance)
    solution = solve(
        MDP(rows, states=states, actions=speeds + 1, costs=states**2 + 5 * (speeds + 1) ** 3)
    )
    assert solution.gain[0] == pytest.approx(19.4247, abs=5e-5)
    assert solution.policy[:11].tolist() == [1] * 3 + [2] * 6 + [3] * 2


def test_admission_control_finds_the_best_threshold():
    def cost(room):
        law = 1.5 ** np.arange(room + 1) / (1.5 ** np.arange(room + 1)).sum()
        return law @ np.arange(room + 1) + 1.5 * 200 * law[-1]

    solution, room = (
        solve(gallery.admission_control(1.5, 1, 200), rtol=1e-5),
        min(range(40), key=cost),
    )
    assert solution.estimate == pytest.approx(cost(room), rel=1e-5)
    assert solution.lower[0] <= cost(room) <= solution.upper[0]
    assert [solution.action({"jobs": n}) for n in (room - 1, room)] == ["admit", "reject"]


def queue(**changes):
    events = [Event("in", 1.0, {"x": 1}), Event("out", lambda s, a: 2.0 * (s.x > 0), {"x": -1})]
    return EventModel(
        **{"variables": {"x": None}, "actions": [0], "events": events, "cost": lambda s, a: s.x}
        | changes
    )


def test_discounting_in_continuous_time():
    root = (3.5 - np.sqrt(3.5**2 - 8)) / 2  # the transform of a busy period, at the rate 0.5
    exact = (1 - 2) / 0.5**2 + 2 / 0.5 / (0.5 + 1 - root)
    solution = solve(queue(), discount_rate=0.5, rtol=1e-7)
    assert solution.lower[0] <= exact <= solution.upper[0] <= (1 + 1e-7) * solution.lower[0]


def test_an_abandoned_cheap_queue_does_not_look_settled():
    model = queue(
        actions=[0, 2],
        cost=lambda s, a: 1e-3 * s.x + a,
        events=[Event("in", 1.0, {"x": 1}), Event("out", lambda s, a: a * (s.x > 0), {"x": -1})],
    )
    solution = solve(model)
    assert solution.lower[0] <= 1.001 <= solution.upper[0] <= 1.0001 * solution.lower[0]


def test_an_unstable_model_is_reported():
    solution = solve(queue(events=[Event("in", 1.0, {"x": 1})]), allow_partial=True)
    assert solution.stop == "diverging"


@pytest.mark.parametrize("load", [0.9997, 1, 1.5])
def test_only_a_load_of_one_or_more_diverges(load):
    events = [Event("in", load, {"x": 1}), Event("out", lambda s, a: s.x > -3, {"x": -1})]
    solution = solve(queue(variables={"x": (-3, None)}, events=events), allow_partial=True)
    assert (solution.stop == "diverging") == (load >= 1)


def test_bounded_variables_need_no_truncation():
    model = queue(
        variables={"x": (-1, 1)},
        events=[Event("turn", 1, {"x": lambda s, a: np.where(s.x < 1, 1, -2)}, cost=3)],
    )
    solution = solve(model)
    assert solution.lower[0] <= 3 <= solution.upper[0]
    assert list(solution.mdp.state_labels) == [{"x": -1}, {"x": 0}, {"x": 1}]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"events": [Event("e", lambda s, a: 2 - s.x, {})]},
            r"event 'e': its rate is -1.0 in state \{'x': 3\}",
        ),
        (
            {"events": [Event("e", 1, {"x": -1})]},
            r"event 'e': it leaves the state space.* in state \{'x': 0\}",
        ),
        ({"variables": {"x": 4}}, r"event 'in': it leaves the state space.* in state \{'x': 4\}"),
        ({"events": [Event("e", 1, {"x": 0.5})]}, "leaves the state space"),
        ({"events": [Event("e", 1, {"y": 1})]}, "event 'e': unknown variable 'y'"),
        ({"cost": lambda s, a: 1 if s.x else 0}, "use numpy.where"),
        ({"cost": np.nan}, "cost is nan in state"),
        ({"allowed": lambda s, a: s.x != 2}, r"state \{'x': 2\} has no action"),
        ({"variables": {"x": 10**7, "y": 10**7}}, "needs about"),
    ],
)
def test_faults_name_the_event_and_state(changes, message):
    with pytest.raises(InputError, match=message):
        solve(queue(**changes))


def test_a_cost_that_starts_far_out_is_found_under_discounting():
    model = queue(cost=lambda s, a: np.maximum(s.x - 20, 0), events=[Event("in", 1.0, {"x": 1})])
    assert solve(model, discount_rate=0.1).estimate == pytest.approx(1.1**-20 * 100, rel=1e-3)


def test_a_gain_of_zero_settles():
    assert solve(gallery.admission_control(1, 1.3, penalty=0)).estimate == pytest.approx(
        0, abs=1e-9
    )


def stock(low=None, high=None):
    """Make to stock with backorders. The best base stock is a quantile of a geometric law."""
    return EventModel(
        variables={"stock": (low, high)},
        actions=["idle", "make"],
        allowed=lambda s, a: (a == "idle") | (high is None or s.stock < high),
        events=[
            Event("demand", 0.7, {"stock": -1}),
            Event("make", lambda s, a: 1.0 * (a == "make"), {"stock": +1}),
        ],
        cost=lambda s, a: np.maximum(s.stock, -9 * s.stock),
    )


@pytest.mark.parametrize("high", [None, 20])
def test_a_variable_that_is_unbounded_below(high, tmp_path):
    short = np.arange(2000)
    costs = [0.3 * 0.7**short @ np.maximum(s - short, 9 * (short - s)) for s in range(20)]
    solve(stock(high=high), rtol=1e-6).save(tmp_path / "s.npz")
    solution, best = Solution.load(tmp_path / "s.npz"), np.argmin(costs)
    assert solution.lower[0] <= min(costs) <= solution.upper[0] <= (1 + 1e-6) * solution.lower[0]
    assert [solution.action({"stock": best + step}) for step in (-1, 0)] == ["make", "idle"]


def test_a_discounted_figure_is_for_the_state_nearest_zero():
    wide = solve(stock(), truncate={"stock": (-150, 40)}, discount_rate=0.1)
    assert wide.estimate == wide.values[150]
    assert solve(stock(), discount_rate=0.1).estimate == pytest.approx(wide.estimate, rel=1e-4)


@pytest.mark.parametrize("question", [{}, {"discount_rate": 0.02}])
@pytest.mark.parametrize(
    ("model", "small", "large"),
    [
        (gallery.service_rate_control(2, {3: 1, 4: 50}), 100, 400),
        (gallery.criss_cross(0.3, 1), 14, 22),
    ],
)
def test_every_action_that_a_truncation_spoils_is_flagged(model, small, large, question):
    near, far = (solve(model, truncate=limit, **question) for limit in (small, large))
    mdp, places = far.mdp, [far.mdp.state_labels.index(label) for label in near.mdp.state_labels]
    policy = far.policy.copy()
    policy[places] = near.policy
    discount = 1 / (1 + question.get("discount_rate", 0) * mdp.time_step)
    worth = mdp.payoffs * mdp.time_step + discount * (mdp.transitions @ far.values)
    regret = (worth[mdp.choices(policy)] - worth[mdp.choices(far.policy)])[places]
    spoiled = regret > 1e-3 * mdp.time_step
    assert spoiled.any() or question
    assert near.unreliable[spoiled].all()
    assert not near.table()[0]["unreliable"]
    assert near.unreliable.mean() < 0.97
