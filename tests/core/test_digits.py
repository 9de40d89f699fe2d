from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mdpsolve._core.display import digits


@pytest.mark.parametrize(
    ("lower", "upper", "text"),
    [
        (3.65789, 3.660466, "3.66"),
        (3.6999, 3.7001, "3.700"),
        (9.993, 9.999, "10.00"),
        (12340, 12352, "1.23e+04"),
        (122.9, 123.5, "123"),
        (-3.660466, -3.65789, "-3.66"),
        (2.5, 2.5, "2.5"),
        (0, 0, "0"),
        (3.1234, 95.546, "between 3.12 and 95.6"),
        (0, 1234.5, "between 0 and 1240"),
    ],
)
def test_a_figure_has_the_digits_of_its_bounds(lower, upper, text):
    assert digits.bounded((lower + upper) / 2, lower, upper) == text


@given(st.floats(1e-9, 1e12), st.floats(-15, 2), st.floats(0, 1))
def test_what_is_printed_is_true(lower, power, share):
    upper = lower * (1 + 10**power)
    low, high = map(float, digits.ends(lower, upper))
    assert low <= lower <= upper <= high
    if not digits.is_wide(lower, upper):
        shown = Decimal(digits.bounded(lower + share * (upper - lower), lower, upper))
        unit = 10.0 ** shown.as_tuple().exponent
        assert max(upper - float(shown), float(shown) - lower) <= unit * (1 + 1e-6)


def test_printed_bounds_round_outward():
    assert digits.interval(1.23456789, 1.23456801, 7) == "[1.234567, 1.234569]"
    assert digits.interval(None, 2.0) == "[none, 2]"
