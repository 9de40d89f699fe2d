import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mdpsolve import InputError
from mdpsolve.models.spaces.region import Region
from tests.cases import regions


def test_a_simplex_holds_exactly_its_vectors():
    found = Region.simplex(np.array([6, 2.5, 3])).vectors()
    box = itertools.product(range(7), repeat=3)
    assert set(map(tuple, found)) == {x for x in box if 5 * x[0] + 12 * x[1] + 10 * x[2] <= 30}


@given(st.integers(1, 4).flatmap(regions))
def test_indices_and_nearest_rows_agree_with_a_search(region):
    vectors = region.vectors()
    assert np.array_equal(region.index(vectors), np.arange(region.size))
    assert np.array_equal(region.vectors(np.arange(region.size)), vectors)
    members = set(map(tuple, vectors))
    assert [(tuple(x) in members) for x in vectors + 1] == list(region.index(vectors + 1) >= 0)
    wanted = region.rows + 2
    below = [np.flatnonzero((region.rows <= row).all(axis=1))[-1] for row in wanted]
    assert region.nearest_rows(wanted).tolist() == below


@pytest.mark.parametrize(
    ("rows", "lengths"),
    [([0, 1], [2, 3]), ([0, 2], [3, 2]), ([1, 0], [2, 3]), ([0], [0]), ([1], [1])],
)
def test_a_set_that_is_not_closed_downward_is_refused(rows, lengths):
    with pytest.raises(InputError):
        Region([0, 1], np.array(rows)[:, None], np.array(lengths))
