"""Operations across a strip's lanes, against plain NumPy."""

import numba
import numpy as np

from daskpanel.kernels._lanes import as_strips
from daskpanel.kernels._strips import count_bits, rotate_1, rotate_2, rotate_3, rotate_4, totals


@numba.njit
def across(values, out):
    s, found = as_strips(values), as_strips(out)
    found[0] = totals((s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7]))
    found[1], found[2], found[3], found[4] = rotate_1(s[0]), rotate_2(s[0]), rotate_3(s[0]), rotate_4(s[0])
    return count_bits(0b1011_0001_0000_0001)


def test_rotations_and_totals_put_every_lane_in_its_place():
    values, out = 2.0 ** np.arange(8) * np.arange(1, 16, 2)[:, None], np.empty((5, 8))
    assert across(values, out) == 5
    np.testing.assert_array_equal(out, [values.sum(axis=1), *(np.roll(values[0], -by) for by in range(1, 5))])


def test_equal_strips_have_equal_totals_in_every_lane():
    out = np.empty((5, 8))
    across(np.tile(np.random.default_rng(0).normal(size=8) * 10.0 ** np.arange(8), (8, 1)), out)
    assert len(set(out[0])) == 1
