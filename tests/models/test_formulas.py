"""Formulas as text, against Python's own arithmetic; and what the parser refuses."""

import itertools
import math
import pickle
import random
from types import SimpleNamespace

import numpy as np
import pytest

from mdpsolve import Event, EventModel, InputError
from mdpsolve._core.budget import Budget
from mdpsolve.models.events.tracing import IrregularError, traced

STATES = np.array(list(itertools.product(range(-3, 9), range(4))))
ARRAYS = SimpleNamespace(x=STATES[:, 0], y=STATES[:, 1])
LEAVES = ["x", "x", "y", "y", "p", "0", "1", "3", "0.5", "(action == 'a')", "('b' != action)"]
FORMS = [
    *(f"({{}} {sign} {{}})" for sign in [*"+-*+-*<>", "<=", ">=", "==", "!=", "and", "or"]),
    *["{} + {} * {}", "(-{})", "(not {})", "({}) ** 2", "({} < {} <= {})", "({} or {} or {})"],
    *["abs({})", "min({}, {})", "max({}, {}, {})", "({} if {} else {})", "({} / y if y else {})"],
]


def model(cost, **fields):
    given = {"variables": {"x": (None, None), "y": 3}, "actions": ["a", "b"], "cost": cost}
    given |= {"events": [Event("up", 1, {"x": 1})], "parameters": {"p": 2}}
    return EventModel(**given | fields)


def generated(rng, depth):
    if depth == 0 or rng.random() < 0.15:
        return rng.choice(LEAVES)
    text = rng.choice(FORMS).format(*(generated(rng, depth - 1) for _ in range(3)))
    return f"({text})"


def by_python(text, action):
    code, names = compile(text, "formula", "eval"), {"p": 2, "action": action}
    return np.array([eval(code, names | {"x": x, "y": y}) for x, y in STATES.tolist()], float)


def test_a_formula_is_what_python_makes_of_it():
    for seed in range(300):
        text = generated(random.Random(seed), 3)
        formula = pickle.loads(pickle.dumps(model(text).cost))
        for action in "ab":
            found = np.broadcast_to(formula(ARRAYS, action), len(STATES))
            assert found == pytest.approx(by_python(text, action), rel=1e-12), text


def test_its_polynomials_are_too():
    regular = 0
    for seed in range(80):
        text = generated(random.Random(seed), 2)
        try:
            steps = traced(model(text), Budget()).steps(STATES)
        except IrregularError:
            continue
        regular += 1
        for number, action in enumerate("ab"):
            assert steps.costs[steps.actions == number] == pytest.approx(by_python(text, action))
    assert regular >= 70


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "(x / y > 1) if y > 0 else 0",
        "1 / x if x == 4 else 0",
        "x ** 0.5 if 0 < x < 7 else 0",
        "1 / (p - 2) if p != 2 else x",
        "y and x / y",
    ],
)
def test_a_branch_that_is_not_taken_spoils_nothing(text):
    steps = traced(model(text), Budget()).steps(STATES)
    assert steps.costs[steps.actions == 0] == pytest.approx(by_python(text, "a"))


def test_whole_numbers_do_not_overflow():
    assert model("x ** 6").cost(SimpleNamespace(x=np.array([10**6])), "a") == pytest.approx([1e36])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x + z", "character 5 of 'x \\+ z': unknown name 'z'"),
        ("(action != 'a') + é + z", "character 19 .*unknown name 'é'"),
        ("x + 9**9**9", "character 5 .*not a finite number"),
        ("1 / (p - 2)", "not a finite number"),
        ("1e999", "too large"),
        ("x ** 7", "degree is above the limit of 6"),
        ("(x * x) ** (p + 2)", "degree"),
        ("x ^ 2", "write \\*\\* for a power"),
        ("action = 'a'", "compare with =="),
        ("x # jobs\n + y", "comment"),
        ("0,5", "decimals"),
        ("action == 'c'", "character 11 .*not one of 'a', 'b'"),
        ("action == a", "a label has quotes"),
        ("2 * action", "is no number"),
        ("x == 'a'", "a label can only"),
        ("x.real", "not allowed"),
        ("x // 2", "not allowed"),
        ("[x][0]", "not allowed"),
        ("print(x)", "the functions are"),
        ("min(x)", "the functions are"),
        ("(x", "never closed"),
        (" ", "is empty"),
        ("x" + " " * 20_000, "longer than the limit"),
        ("-" * 1900 + "x", "nested deeper"),
        ("(" * 900 + "x" + ")" * 900, "nested deeper"),
        ("(" * 40 + "x" + " or y)" * 40, "limit of 20,000 parts"),
    ],
    ids=lambda text: text[:20],
)
def test_an_error_names_the_event_and_the_place(text, message):
    with pytest.raises(InputError, match=f"event 'up': its rate.*{message}"):
        model(0, events=[Event("up", text, {"x": 1})])


@pytest.mark.filterwarnings("error")
def test_any_text_is_read_or_refused():
    words = (
        "x y p action 'a' 1 9 .5 1e308 1j 0x1f None True if else and or not in is lambda min abs"
    )
    words = [*words.split(), *"+-*/()[]{},:.<>='\"\\\n\0 é\ud800", "**", "==", "f'{x}'", "b'a'"]
    read = 0
    for seed in range(3000):
        rng = random.Random(seed)
        text = generated(rng, 2)
        at = rng.randrange(len(text) + 1)
        text = text[:at] + " ".join(rng.choices(words, k=rng.randrange(3))) + text[at + seed % 3 :]
        try:
            formula = model(text).cost
        except InputError:
            continue
        read += 1
        assert np.asarray(formula(ARRAYS, "a")).dtype == float
    assert 200 < read < 2000


def test_decisions_make_tuples_with_named_parts():
    given = model(
        "fast * (who == 'b') + (fast == also)",
        actions={"who": ["a", "b"], "fast": [1, 3], "also": [3]},
        policies={"rule": {"who": "'a' if x > 0 else 'b'", "fast": "1 + 2 * (y > 1)", "also": 3}},
    )
    copy = pickle.loads(pickle.dumps(given.replace(p=3)))
    assert copy.actions == (("a", 1, 3), ("a", 3, 3), ("b", 1, 3), ("b", 3, 3))
    assert [action.fast for action in copy.actions] == [1, 3, 1, 3]
    assert [copy.cost(ARRAYS, action) for action in copy.actions] == [0, 1, 1, 4]
    assert (copy.policies["rule"]["who"](ARRAYS) == np.where(ARRAYS.x > 0, "a", "b")).all()


def test_labels_and_numbers_may_be_mixed():
    rules = {"rule": "2 if x > 0 else 'off'"}
    mixed = model("0 if action == 'off' else action", actions=["off", 2], policies=rules)
    assert [mixed.cost(ARRAYS, action) for action in mixed.actions] == [0, 2]
    assert set(mixed.policies["rule"](ARRAYS)) == {"off", "2"}


@pytest.mark.parametrize("cost", ["p * y", lambda s, a: s.p * s.y])
def test_replace_changes_a_parameter(cost):
    first = model(cost)
    assert first.replace(p=5).to_mdp(1).payoffs.max() == 2.5 * first.to_mdp(1).payoffs.max() > 0
    with pytest.raises(InputError, match="unknown parameter 'q'"):
        first.replace(q=1)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"parameters": {"x": 1}}, "'x' is used twice"),
        ({"parameters": {"action": 1}}, "'action' is used twice"),
        ({"actions": {"p": [1, 2]}}, "'p' is used twice"),
        ({"parameters": {"lambda": 1}}, "reserved"),
        ({"parameters": {"p": math.nan}}, "must be a number"),
        ({"actions": {f"d{i}": [0, 1] for i in range(60)}}, "limit of 1,000"),
        ({"policies": {"rule": "a"}}, "must give a label in quotes"),
        ({"policies": {"rule": "'a' if action == 'a' else 'b'"}}, "cannot depend on it"),
        ({"actions": {"d": [1, 2]}, "policies": {"rule": "1"}}, "a formula for each of d"),
    ],
)
def test_a_model_with_unusable_names_is_refused(fields, message):
    with pytest.raises(InputError, match=message):
        model(0, **fields)


def test_a_mapping_of_actions_is_its_keys_for_a_model_of_functions():
    serves = {"left": ["x"], "neither": []}
    leave = Event("out", lambda s, a: 2.0 * ("x" in serves[a]) * (s.x > 0), {"x": -1})
    model = EventModel(variables={"x": 3}, actions=serves, events=[leave], cost=0)
    assert model.actions == ("left", "neither")
