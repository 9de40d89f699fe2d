"""The gallery's models, against chains and recursions that are written out here."""

import itertools

import numpy as np
import pytest

from mdpsolve import EventModel, InputError, gallery, solve
from tests.cases import ROOT

FILES = ROOT / "models" / "events"


def chain_cost(states, moves, cost):
    """A chain's average cost. ``moves`` gives rates and targets; those outside ``states`` are ignored."""
    numbers = {state: number for number, state in enumerate(states)}
    generator = np.zeros((len(numbers), len(numbers)))
    for state, number in numbers.items():
        for rate, target in moves(*state):
            if target in numbers:
                generator[number, numbers[target]] += rate
                generator[number, number] -= rate
    generator[:, 0] = 1
    shares = np.linalg.solve(generator.T, np.eye(len(numbers))[0])
    return shares @ [cost(*state) for state in numbers]


def iterated(costs, drift, total_rate):
    """The least average cost on a box. ``drift`` gives the least rate of change of the values."""
    values = np.zeros(costs.shape)
    for _ in range(50_000):
        residuals = costs + drift(values)
        if np.ptp(residuals) < 1e-8:
            return residuals.mean()
        values += (residuals - residuals.flat[0]) / total_rate
    raise AssertionError("value iteration did not settle")


def change(values, *jump):
    """What a jump adds to the values. One that would leave the box does not happen."""
    found = np.zeros(values.shape)
    sizes = list(zip(jump, values.shape, strict=True))
    source = tuple(slice(max(-step, 0), size - max(step, 0)) for step, size in sizes)
    target = tuple(slice(max(step, 0), size - max(-step, 0)) for step, size in sizes)
    found[source] = values[target] - values[source]
    return found


def assert_proven(model, value):
    """The slack is for the box on which ``value`` was found."""
    solution = solve(model, rtol=1e-4)
    first = 0 if solution.start is None else solution.start.argmax()
    lower, upper = solution.lower[first], solution.upper[first]
    assert lower - 1e-6 <= value <= upper + 1e-6
    assert upper - lower <= 1e-4 * value


def test_each_function_has_a_file_that_init_writes(cli, tmp_path):
    assert {path.stem for path in FILES.iterdir()} == set(gallery.__all__)
    for name in gallery.__all__:
        assert cli("init", tmp_path / f"{name}.toml", "--example", name).status == 0
        model = EventModel.load(tmp_path / f"{name}.toml")
        assert model.parameters and len(model.policies) >= 2


@pytest.mark.parametrize(
    "name, arguments",
    [
        ("criss_cross", ()),
        ("admission_control", (1, 2, 3)),
        ("service_rate_control", (3, {2: 9, 4: 13, 8: 21})),
    ],
)
def test_a_model_written_with_functions_equals_its_file(name, arguments):
    models = getattr(gallery, name)(*arguments), EventModel.load(FILES / f"{name}.toml")
    built, read = (solve(model, truncate=5, discount_rate=0.1) for model in models)
    assert read.values == pytest.approx(built.values, rel=1e-7)
    assert read.policy.tolist() == built.policy.tolist()


def test_an_unknown_parameter_is_named():
    with pytest.raises(InputError, match="arival_rate"):
        gallery.routing(arival_rate=1)


def test_the_slow_server_costs_what_its_best_threshold_does():
    def cost(threshold):
        def settled(queue, slow):
            return (queue - 1, 1) if queue > threshold and not slow else (queue, slow)

        def moves(queue, slow):
            yield 0.8, settled(queue + 1, slow)
            yield 1, settled(queue - 1, slow)
            yield 0.15 * slow, settled(queue, 0)

        return chain_cost(itertools.product(range(100), (0, 1)), moves, lambda *jobs: sum(jobs))

    assert_proven(gallery.slow_server(), min(map(cost, range(8))))


@pytest.mark.parametrize("batch, penalty", [(100, 10), (20, 60)])
def test_lost_sales_cost_what_the_best_reorder_point_does(batch, penalty):
    def cost(point):
        return chain_cost(
            [(stock,) for stock in range(point + batch + 1)],
            lambda stock: [(1, (stock - 1,)), (stock <= point, (stock + batch,))],
            lambda stock: 0.05 * stock + penalty * (stock == 0) + 200 * (stock <= point),
        )

    model = gallery.lost_sales(batch=batch, lost_sale_cost=penalty)
    assert_proven(model, min(map(cost, range(12))))


def test_machine_repair():
    presses, lathes = np.indices((5, 7))

    def drift(h):
        failures = 0.05 * (4 - presses) * change(h, 1, 0) + 0.4 * (6 - lathes) * change(h, 0, 1)
        return failures + np.minimum(change(h, -1, 0), 2 * change(h, 0, -1))

    assert_proven(gallery.machine_repair(), iterated(1.5 * presses + lathes, drift, 5))


def test_routing():
    def drift(h):
        sent = [change(h, 1, 0), change(h, 0, 1)]
        return 2.4 * np.minimum(*sent) + 2 * change(h, -1, 0) + change(h, 0, -1)

    assert_proven(gallery.routing(), iterated(np.indices((90, 90)).sum(axis=0), drift, 5.5))


def test_impatient_classes():
    x1, x2 = np.indices((25, 45))

    def drift(h):
        first, second = change(h, -1, 0), change(h, 0, -1)
        unplanned = change(h, 1, 0) + change(h, 0, 1) + 0.5 * x1 * first + 0.1 * x2 * second
        return unplanned + np.minimum(1.5 * first, second)

    assert_proven(gallery.impatient_classes(), iterated(x1 + x2, drift, 21))


def test_make_to_stock():
    x1, x2 = np.indices((40, 40)) - 30
    costs = np.maximum(x1, -2 * x1) + np.maximum(1.25 * x2, -4 * x2)

    def drift(h):
        made = np.minimum(np.minimum(change(h, 1, 0), change(h, 0, 1)), 0)
        return 0.4 * (change(h, -1, 0) + change(h, 0, -1)) + 1.6 * made

    assert_proven(gallery.make_to_stock(production_rate=1.6), iterated(costs, drift, 2.5))


def test_the_n_model_at_a_light_load():
    x1, x2 = np.indices((50, 50))

    def drift(h):
        second = np.minimum(0.5 * (x1 > 1) * change(h, -1, 0), change(h, 0, -1))
        return 0.65 * change(h, 1, 0) + 0.2 * change(h, 0, 1) + change(h, -1, 0) + second

    assert_proven(gallery.n_model(load=0.5), iterated(3 * x1 + x2, drift, 3))


def test_the_reentrant_line_at_a_light_load():
    def drift(h):
        first = 0.3492 * np.minimum(change(h, -1, 1, 0), change(h, 0, 0, -1))
        return 0.04 * change(h, 1, 0, 0) + first + 0.1587 * change(h, 0, -1, 1)

    value = iterated(np.indices((16, 16, 16)).sum(axis=0), drift, 0.6)
    assert_proven(gallery.reentrant_line(arrival_rate=0.04), value)


def test_rybko_stolyar_at_a_light_load():
    def drift(h):
        left = np.minimum(change(h, -1, 1, 0, 0) / 0.1, change(h, 0, 0, 0, -1) / 0.6)
        right = np.minimum(change(h, 0, 0, -1, 1) / 0.1, change(h, 0, -1, 0, 0) / 0.6)
        return 0.2 * (change(h, 1, 0, 0, 0) + change(h, 0, 0, 1, 0)) + left + right

    value = iterated(np.indices((10, 10, 10, 10)).sum(axis=0), drift, 21)
    assert_proven(gallery.rybko_stolyar(arrival_rate=0.2), value)
