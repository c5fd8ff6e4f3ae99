"""Each SIMD operation against plain NumPy, on every mask and on every pair of special values."""

import itertools
import operator
import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba.core.registry import cpu_target

from daskpanel.kernels import _lanes
from daskpanel.kernels._lanes import (
    LANES,
    STRIP,
    append_lanes,
    append_values,
    as_lanes,
    as_strips,
    lane_bits,
    lowest_bit,
    root,
    spread,
    spread_single,
    spread_strip,
    total,
    where,
)

MASKS = (np.arange(2**LANES)[:, None] >> np.arange(LANES) & 1).astype(bool)
UNTOUCHED = -7
KINDS = pytest.mark.parametrize(
    ("view", "repeat", "width", "dtype"),
    [
        (as_lanes, spread, LANES, np.float64),
        (as_lanes, spread_single, LANES, np.float32),
        (as_strips, spread_strip, STRIP, np.float64),
    ],
    ids=["double", "single", "strip"],
)


def special(dtype):
    limits = np.finfo(dtype)
    sizes = [0, limits.smallest_subnormal, limits.tiny, 1 / 3, 1, 1 + limits.eps, limits.max, np.inf, np.nan]
    return np.array(sizes + [-size for size in sizes] + [-0.0], dtype)


def conditions(dtype):
    """Every mask, spelt with all the values that count as true and as false."""
    values, draw = special(dtype), np.random.default_rng(0).choice
    true = abs(values) > 0
    return np.where(MASKS, draw(values[true], MASKS.shape), draw(values[~true], MASKS.shape))


def assert_identical(found, expected):
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(np.signbit(found)[found == 0], np.signbit(expected)[found == 0])


@numba.njit
def append_all(chosen, values, labels, numbers, counts):
    for row in range(len(chosen)):
        mask, end = as_lanes(chosen)[row], row * labels.shape[1] + 1
        counts[row, 0] = append_lanes(mask, 1000 * row, labels, end)
        counts[row, 1] = append_values(mask, as_lanes(values)[row], numbers, end)


def test_appending_packs_the_chosen_lanes_of_every_mask():
    # Any bit pattern must come through, NaNs with their payloads included.
    bits = np.random.default_rng(1).integers(-(2**31), 2**31, MASKS.shape, np.int32)
    bits[::3] = np.resize(special(np.float32), bits[::3].shape).view(np.int32)
    labels, numbers = np.full((2, len(MASKS), LANES + 2), UNTOUCHED, np.int32)
    counts = np.empty((len(MASKS), 2), np.int64)
    append_all(conditions(np.float32), bits.view(np.float32), labels, numbers.view(np.float32), counts)
    np.testing.assert_array_equal(counts.T, [MASKS.sum(1)] * 2)
    filled = np.arange(LANES) < counts[:, :1]
    for found, source in (labels, 1000 * np.arange(len(MASKS))[:, None] + np.arange(LANES)), (numbers, bits):
        np.testing.assert_array_equal(found[:, 1:-1][filled], source[MASKS])
        assert (found[:, [0, -1]] == UNTOUCHED).all()


def test_compress_is_emitted_only_for_avx512():
    test_appending_packs_the_chosen_lanes_of_every_mask()
    code = "".join(append_all.inspect_llvm().values())
    features = cpu_target.target_context.codegen().magic_tuple()[2]
    assert ("vector.compress" in code) == ("+avx512f" in features.split(","))


@pytest.mark.parametrize(
    ("target", "expected"),
    [
        (("x86_64-unknown-linux-gnu", "znver4", "+avx,+avx2,+avx512f,-amx-tile"), True),
        (("x86_64-unknown-linux-gnu", "znver3", "+avx,+avx2,-avx512f"), False),
        (("x86_64-unknown-linux-gnu", "znver4", "+avx512f,-avx"), False),
        (("x86_64-unknown-linux-gnu", "generic", ""), False),
        (("aarch64-unknown-linux-gnu", "neoverse-v1", "+sve,+neon,+avx512f"), False),
    ],
)
def test_the_target_decides_the_path(target, expected, monkeypatch):
    context = cpu_target.target_context
    monkeypatch.setattr(context.codegen(), "magic_tuple", lambda: target)
    assert _lanes._has_compress(context) == expected


@pytest.mark.parametrize("processor", ["generic", "haswell"])
def test_appending_as_compiled_for_other_processors(processor):
    features = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
    if processor == "haswell" and "+avx2" not in features:
        pytest.skip("AVX2 code cannot run here")
    program = "import runpy, sys; runpy.run_path(sys.argv[1])['test_compress_is_emitted_only_for_avx512']()"
    settings = {"NUMBA_CPU_NAME": processor, "NUMBA_CPU_FEATURES": ""}
    subprocess.run([sys.executable, "-c", program, __file__], env=os.environ | settings, check=True)


@KINDS
def test_selection_and_bits_of_every_mask(view, repeat, width, dtype):
    @numba.njit
    def compute(chosen, first, second, out, bits):
        for row in range(len(chosen)):
            view(out)[row] = where(view(chosen)[row], view(first)[row], view(second)[row])
            bits[row] = lane_bits(view(chosen)[row])

    masks, chosen = MASKS[:, :width], conditions(dtype)[:, :width].copy()
    first, second = np.random.default_rng(2).choice(special(dtype), (2, *masks.shape))
    out, bits = np.empty_like(first), np.empty(len(masks), np.int64)
    compute(chosen, first, second, out, bits)
    assert_identical(out, np.where(masks, first, second))
    np.testing.assert_array_equal(bits, np.arange(len(masks)) % 2**width)


def test_the_lowest_bit_of_every_mask():
    lowest = numba.njit(lambda bits: lowest_bit(bits))
    patterns = [*range(1, 2**LANES), *(-1 << shift for shift in range(64))]
    assert [lowest(bits) for bits in patterns] == [(bits & -bits).bit_length() - 1 for bits in patterns]


@KINDS
def test_arithmetic_on_every_pair_of_special_values(view, repeat, width, dtype):
    @numba.njit(error_model="numpy")
    def compute(first, second, results):
        for row in range(len(first)):
            a, b, out = view(first)[row], view(second)[row], view(results)[row]
            out[0], out[1], out[2], out[3] = a + b, a - b, a * b, a / b
            out[4], out[5], out[6], out[7] = a > b, a >= b, a == b, root(a)
            out[8], out[9], out[10] = repeat(first[row, 0]), 2 - a, a * 0.5
            for each in range(11, 15):
                out[each] = a
            out[11] += b
            out[12] -= b
            out[13] *= b
            out[14] /= b

    pairs = np.array(list(itertools.product(special(dtype), repeat=2)))
    # Every pair passes through every lane.
    a, b = pairs[(np.arange(len(pairs))[:, None] + np.arange(width)) % len(pairs)].transpose(2, 0, 1).copy()
    results = np.empty((len(a), 15, width), dtype)
    compute(a, b, results)
    with np.errstate(all="ignore"):
        four = [each(a, b) for each in (operator.add, operator.sub, operator.mul, operator.truediv)]
        others = [a > b, a >= b, a == b, np.sqrt(a), a[:, [0] * width], 2 - a, a * 0.5]
    assert_identical(results, np.stack(four + others + four, axis=1))


@pytest.mark.parametrize(("view", "width"), [(as_lanes, LANES), (as_strips, STRIP)], ids=["double", "strip"])
def test_totals_of_every_mask_and_of_values_that_are_not_finite(view, width):
    @numba.njit
    def compute(values):
        return np.array([total(row) for row in view(values)])

    powers = MASKS[:, :width] * (-2.0) ** np.arange(width)
    odd = np.random.default_rng(3).choice([1, np.inf, -np.inf, np.nan], (999, width), p=[0.85] + [0.05] * 3)
    values = np.vstack([powers, odd])
    with np.errstate(invalid="ignore"):
        np.testing.assert_array_equal(compute(values), values.sum(axis=1))
