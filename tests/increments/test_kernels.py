"""The compiled kernel, in each instruction set of this processor, against the NumPy reference."""

import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from spdereg.kernel.terms import KEPT, CompiledKernel, Increments, NumPyKernel
from spdereg.theory.increments import Variation

loops = pytest.importorskip("spdereg.kernel._loops", reason="spdereg was built without a compiler")

REFERENCE = NumPyKernel()
KERNELS = [*map(CompiledKernel, loops.instruction_sets())]
seeded = settings(max_examples=150, derandomize=True, deadline=None, database=None)

# Around the lengths of a vector, of the longest term, and of the loops' stretches of 256 rows.
LENGTHS = st.one_of(st.integers(0, 20), st.integers(250, 270), st.integers(505, 800))
VARIATIONS = [Variation(), Variation(bipower=True), *map(Variation, (0.5, 1.0, 1.3, 4.0))]


def unaligned(values):
    records = np.zeros(values.shape, [("flag", "u1"), ("value", "f8")])
    records["value"] = values
    return records["value"]


def inside_nan(values, order):
    """A view into a larger array, so that reading beside it loses terms."""
    larger = np.full((2 * len(values) + 2, 3 * values.shape[1] + 2), np.nan, order=order)
    larger[1:-1:2, 1:-1:3] = values
    return larger[1:-1:2, 1:-1:3]


LAYOUTS = {
    "row-major": np.ascontiguousarray,
    "column-major": np.asfortranarray,
    "rows reversed": lambda x: np.asfortranarray(x[::-1])[::-1],
    "both reversed": lambda x: x[::-1, ::-1].copy()[::-1, ::-1],
    "strided rows": lambda x: inside_nan(x, "C"),
    "strided columns": lambda x: inside_nan(x, "F"),
    "one column repeated": lambda x: np.broadcast_to(x[:, :1], x.shape),
    "unaligned": unaligned,
}


@st.composite
def increments(draw):
    rows = draw(LENGTHS)
    width = draw(st.one_of(st.integers(1, 13), st.sampled_from([33, 70, 301])))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    values = rng.standard_t(3, (rows, width)).cumsum(axis=0) + draw(st.sampled_from([0, 1e6]))
    if draw(st.booleans()):  # ties and zeros
        values = np.rint(values)
    values[rng.random(values.shape) < draw(st.sampled_from([0, 0, 0.002, 0.3]))] = np.nan
    layout = draw(st.sampled_from(list(LAYOUTS)))
    scales = None
    if draw(st.booleans()):
        scales = rng.uniform(0.5, 2, max(rows - 1, 0))
        scales[rng.random(len(scales)) < draw(st.sampled_from([0, 0.005, 0.3]))] = np.nan
    half = (width + 1) // 2
    pairs = {"near": np.s_[: width - 1, 1:width], "far": np.s_[: width - half, half:width]}
    if draw(st.booleans()):  # as in several dimensions
        pairs["near"] = tuple(rng.integers(0, width, (2, width + 2)))
    variation = draw(st.sampled_from(VARIATIONS))
    return Increments(LAYOUTS[layout](values), scales, variation, pairs)


def assert_agree(found, expected, sizes, name=""):
    """To 1e-12 of the sum of the terms' `sizes`, since a signed sum may cancel to nothing."""
    assert found.shape == expected.shape, name
    assert (np.abs(found - expected) <= 1e-12 * sizes).all(), name


def one_block(values):
    return np.array([0, max(len(values) - 1, 0)], np.int64)


@seeded
@given(increments(), st.integers(1, 5), st.sampled_from([0, 1, 5, 40, 300]))
def test_all_sums(x, step, cuts):
    d, step = x.array(), min(step, x.values.shape[1])
    inner = np.random.default_rng(cuts).integers(1, len(d), cuts) if len(d) > 1 else []
    edges = np.array([0, *np.unique(inner), len(d)], np.int64)
    origin = np.nan_to_num(np.fmax.reduce(x.values[:, ::step], axis=0, initial=np.nan))
    expected = REFERENCE.sum_terms(x, edges, step, origin)
    sizes = {name: np.nansum(x.terms(name, np.abs(d)), axis=0) for name in expected.totals}
    centred = x.values[:, ::step] - origin
    level, change = (
        np.nansum(np.abs(a)) / max(a.size, 1) for a in (centred, np.diff(centred, 1, 0))
    )
    signed = {"change": change, "start": level, "area": level * change}
    for kernel in KERNELS:
        found = kernel.sum_terms(x, edges, step, origin)
        for part in range(4):
            assert found[part].keys() == expected[part].keys()
        for name, total in expected.totals.items():
            assert_agree(found.totals[name], total, sizes[name], name)
            assert_array_equal(found.counts[name], expected.counts[name], name)
        assert_array_equal(found.largest, expected.largest)
        for name, counts in expected.block_counts.items():
            assert_array_equal(found.block_counts[name], counts, name)
        for name, totals in expected.block_totals.items():
            size = signed[name] * np.diff(edges) if name in signed else totals
            assert_agree(found.block_totals[name], totals, size, name)


@seeded
@given(increments(), st.integers(1, 4))
def test_sums_across_rows(x, count):
    slopes, offsets = np.random.default_rng(count).normal(size=(2, count, x.values.shape[1]))
    for name in ["square", "step2"] + ([] if x.variation.plain else ["level"]):
        expected = REFERENCE.sum_rows(x, name, slopes.T, offsets.T)
        sizes = REFERENCE.sum_rows(x, name, np.abs(slopes.T), -np.abs(offsets.T))
        for kernel in KERNELS:
            assert_agree(kernel.sum_rows(x, name, slopes.T, offsets.T), expected, sizes, name)


@seeded
@given(LENGTHS, st.integers(1, 40), st.sampled_from(list(LAYOUTS)), st.data())
def test_cells_that_are_not_finite_are_found(rows, width, layout, data):
    values = np.random.default_rng(0).normal(size=(rows + 2, width))
    places = st.tuples(st.integers(0, rows + 1), st.integers(0, width - 1))
    for place in data.draw(st.lists(places, max_size=3)):
        values[place] = data.draw(st.sampled_from([np.nan, np.inf, -np.inf]))
    values = LAYOUTS[layout](values)
    x = Increments(values, None, Variation(), dict.fromkeys(["near", "far"], np.s_[:, :]))
    for one in *KERNELS, REFERENCE:
        with np.errstate(invalid="ignore"):
            in_rows, in_columns, infinite = one.count_missing(values)
            sums = one.sum_terms(x, one_block(values), 1, np.zeros(width), only_complete=True)
        assert_array_equal(in_rows, np.isnan(values).sum(axis=1))
        assert_array_equal(in_columns, np.isnan(values).sum(axis=0))
        assert infinite == np.isinf(values).any()
        assert (sums is not None) == np.isfinite(values).all()


@pytest.mark.parametrize("kernel", KERNELS, ids=loops.instruction_sets())
def test_equal_columns_have_no_area_at_all(kernel):
    values = np.repeat(np.random.default_rng(0).normal(size=(1000, 1)), 5, axis=1)
    x = Increments(values, None, Variation(), dict.fromkeys(["near", "far"], np.s_[:, :]))
    sums = kernel.sum_terms(x, np.array([0, 10, 999], np.int64), 1, values[0])
    assert not sums.block_totals["area"].any()


def test_other_threads_run_while_the_loops_do():
    """A thread that waits for a partial sum could never see one if the lock were held."""
    values = np.broadcast_to(np.arange(2.0**15)[:, None], (2**15, 2**8))
    sums, seen, done = np.zeros((1, 3, 2**8)), [], threading.Event()

    edges = np.array([0, len(values) - 1], np.int64)

    def watch():
        while not done.is_set() and not seen:
            if 0 < sums[0, 1, 0] < len(values) - 1:
                seen.append(True)

    watcher = threading.Thread(target=watch)
    watcher.start()
    for _ in range(200):
        sums[:] = 0
        loops.sum_blocks("baseline", (values, None), (0, 2.0), edges, sums)
        if seen:
            break
    done.set()
    watcher.join()
    assert seen


@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        ("instructions", "AVX-1024"),
        ("values", np.zeros((5, 2), np.float32)),
        ("values", np.zeros((5, 2), np.dtype(float).newbyteorder())),
        ("values", np.zeros(5)),
        ("scales", np.ones(5)),
        ("step", 0),
        ("origin", np.zeros(1)),
        ("blocks", np.zeros((2, 4, 2))),
        ("totals", np.zeros((2, 9))),
        ("numbers", np.zeros((2, KEPT), np.int64)),
        ("edges", np.array([0, 3], np.int64)),
        ("edges", np.array([0, 9, 4], np.int64)),
        ("edges", np.array([], np.int64)),
    ],
)
def test_arrays_that_do_not_fit_are_refused(name, wrong):
    def call(**changes):
        a = {
            "instructions": "baseline",
            "values": np.zeros((5, 2)),
            "scales": np.ones(4),
            "step": 1,
            "origin": np.zeros(2),
            "blocks": np.zeros((2, 4, 1)),
            "totals": np.zeros((2, 10)),
            "numbers": np.zeros((2, KEPT)),
            "edges": np.array([0, 4], np.int64),
        } | changes
        x, areas = (a["values"], a["scales"]), np.zeros((1, 6, 6))
        out = a["totals"], np.zeros((2, 10)), np.zeros((2, KEPT)), a["numbers"], a["blocks"], areas
        return loops.sum_terms(a["instructions"], x, a["edges"], a["step"], a["origin"], out, False)

    assert call()
    with pytest.raises(ValueError, match=name):
        call(**{name: wrong})
