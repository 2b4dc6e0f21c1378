"""The compiled loops against dense matrices, and the solver with them against the solver without."""

import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import oracle
import pytest
import scipy.linalg
from examples import field, glskf
from hypothesis import example, given
from hypothesis import strategies as st

import glskf_dist
from glskf_dist.linalg import compiled, threads
from glskf_dist.linalg.covariance import Dense, Stationary, identity, to_dense
from glskf_dist.linalg.mask import ObservedMask
from glskf_dist.linalg.vecchia import DENSE_SHARE, vecchia_factor
from glskf_dist.linalg.vecchia_rows import FactorByDiagonals
from glskf_dist.solver.local_system import Workspace
from glskf_dist.solver.strategies import VecchiaCG, choose_strategy

CPU = Path("/proc/cpuinfo")
pytestmark = pytest.mark.skipif(
    not (compiled.loops or (shutil.which("cc") and CPU.exists() and "avx2" in CPU.read_text())),
    reason="the loops need a C compiler and AVX2",
)
befores, sizes, reaches = st.integers(1, 3), st.integers(6, 140), st.integers(0, 150)
shares = st.sampled_from([0.02, 0.3, 0.6, 0.95, 1])
part_counts = st.integers(1, 5)


def on_threads(count):
    return mock.patch.object(threads, "thread_count", return_value=count)


def between_nans(values):
    """A loop that reads past either end of this copy gives NaN."""
    room = np.full((3, *values.shape), np.nan, dtype=np.float32)
    room[1] = values
    return room[1]


def band(size, reach, rng):
    column = rng.standard_normal(min(reach + 1, size))
    return column, scipy.linalg.toeplitz(np.pad(column, (0, size - len(column))))


@example(before=3, size=23, after=2053, reach=9, parts=2)
@given(before=befores, size=sizes, after=st.just(1) | st.integers(16, 50), reach=reaches, parts=part_counts)
def test_convolution_matches_dense_matrix_and_writes_only_its_result(before, size, after, reach, parts):
    rng = np.random.default_rng(size)
    (column, dense), tensor = band(size, reach, rng), between_nans(rng.standard_normal((before, size, after)))
    out = between_nans(tensor)
    with on_threads(parts):
        assert compiled.convolve(tensor, column, out)
    np.testing.assert_allclose(out, dense @ tensor, atol=1e-4)
    assert np.isnan(out.base[[0, 2]]).all()


def some_readings(shape, share, rng):
    observed = rng.random(shape) < share
    observed.flat[rng.integers(observed.size)] = True
    return observed, ObservedMask(observed), between_nans(rng.standard_normal(observed.sum()))


@given(size=st.integers(1, 700), share=shares)
def test_padding_matches_boolean_indexing(size, share):
    observed, readings, vector = some_readings(size, share, np.random.default_rng(size))
    out = between_nans(np.ones(size))
    assert compiled.pad(vector, readings.bits, out)
    assert (out[observed] == vector).all() and not out[~observed].any() and np.isnan(out.base[[0, 2]]).all()


@example(rows=3, size=900, share=0.3, parts=1)
@example(rows=2, size=21, share=0.6, parts=3)
@given(rows=st.integers(1, 4), size=st.integers(16, 3000), share=shares, parts=part_counts)
def test_padding_with_a_mix_matches_a_matrix_product(rows, size, share, parts):
    rng = np.random.default_rng(size)
    observed, readings, vector = some_readings((rows, size), share, rng)
    matrix, padded, out = rng.standard_normal((rows, rows)), np.zeros((rows, size)), between_nans(observed)
    padded[observed] = vector
    with on_threads(parts):
        assert compiled.pad_and_mix(vector, readings.bits, matrix, out)
    np.testing.assert_allclose(out, matrix @ padded, atol=1e-5)
    assert np.isnan(out.base[[0, 2]]).all()


@example(shape=(2, 130, 70), down=9, along=30, share=0.5, whole=False, parts=2)
@given(
    shape=st.tuples(befores, st.integers(1, 90), st.integers(1, 140)),
    down=st.integers(0, 12),
    along=reaches,
    share=shares,
    whole=st.booleans(),
    parts=part_counts,
)
def test_convolution_of_planes_matches_dense_matrices_at_the_readings(shape, down, along, share, whole, parts):
    rng = np.random.default_rng(shape)
    (first, left), (second, right) = band(shape[1], down, rng), band(shape[2], along, rng)
    observed, readings, base = some_readings(shape, share, rng)
    tensor, out = rng.standard_normal(shape) * (whole | observed), between_nans(base)
    source = between_nans(tensor if whole else tensor[observed])
    with on_threads(parts):
        energy = compiled.convolve_planes(source, shape, [first, second], readings.bits, base, 0.3, out)
    np.testing.assert_allclose(out, (left @ tensor @ right)[observed] + 0.3 * base, atol=3e-4)
    assert energy == pytest.approx(out.astype(float) @ base, rel=1e-4, abs=1e-2)
    assert np.isnan(out.base[[0, 2]]).all()


def test_a_part_of_the_planes_leaves_the_readings_of_the_others_alone():
    shape, column = (2, 9, 70), np.ones(3, dtype=np.float32)
    observed, readings, vector = some_readings(shape, 0.5, np.random.default_rng(0))
    out = np.full_like(vector, np.nan)
    compiled.loops.convolve_planes(vector, column, column, readings.bits, vector, 1, out, observed.size, 9, 70, 0, 2)
    assert (np.isnan(out) == (np.arange(len(out)) >= observed[0].sum())).all()


@given(size=st.integers(1, 5000))
def test_combination_matches_numpy(size):
    first, second = np.random.default_rng(size).standard_normal((2, size))
    target, expected = between_nans(first), 0.5 * first - 2 * second
    assert compiled.combine(target, 0.5, -2, between_nans(second)) == pytest.approx(expected @ expected, rel=1e-4)
    np.testing.assert_allclose(target, expected, atol=1e-5)
    assert np.isnan(target.base[[0, 2]]).all()


@given(before=befores, size=sizes, after=st.just(1) | st.integers(2, 140), width=st.integers(32, 130))
def test_sparse_contraction_matches_einsum(before, size, after, width):
    rng = np.random.default_rng(size)
    tensor = between_nans(rng.standard_normal((before, size, after)) * (rng.random((before, size, after)) < 0.3))
    tensor.reshape(-1)[:: compiled.PROBE_STEP] = 0
    matrix = between_nans(rng.standard_normal((size, width)))
    np.testing.assert_allclose(compiled.contract(tensor, matrix), np.einsum("bsa,sw->baw", tensor, matrix), atol=1e-4)


@given(before=befores, size=st.integers(1, 4), after=st.integers(16, 50))
def test_mix_matches_matmul(before, size, after):
    rng = np.random.default_rng(after)
    tensor, matrix = between_nans(rng.standard_normal((before, size, after))), rng.standard_normal((size, size))
    out = between_nans(tensor)
    assert compiled.mix(tensor, matrix, out)
    np.testing.assert_allclose(out, matrix @ tensor, atol=1e-5)
    assert np.isnan(out.base[[0, 2]]).all()


@given(rows=befores, size=st.integers(1, 70))
def test_mirrored_halves_match_numpy(rows, size):
    tensor = between_nans(np.random.default_rng(size).standard_normal((rows, size, 1)))
    half = (size + 1) // 2
    first, mirror = tensor[:, :half], tensor[:, ::-1][:, :half]
    even, odd, joined = (between_nans(np.zeros(like.shape)) for like in (first, first, tensor))
    assert compiled.split_mirrored(tensor, even, odd)
    np.testing.assert_array_equal([even, odd], [first + mirror, first - mirror])
    assert compiled.join_mirrored(even, odd, joined)
    np.testing.assert_allclose(joined, 2 * tensor, atol=1e-5)
    assert all(np.isnan(written.base[[0, 2]]).all() for written in (even, odd, joined))
    assert not compiled.split_mirrored(tensor, even, odd[:0])
    assert not compiled.join_mirrored(even[:0], odd[:0], joined)


def two_terms(shape, rng):
    mixing = rng.standard_normal((shape[0], shape[0] + 2))
    smooth = [Stationary(oracle.kernel("matern32", np.arange(size), 3)[0], size) for size in shape[1:]]
    return [[Dense(mixing @ mixing.T), *smooth], [identity(shape[0]), identity(shape[1]), smooth[1]]]


@example(shape=(3, 70, 90), share=0.8)
@example(shape=(1, 200, 40), share=0.6)
@given(shape=st.tuples(befores, st.integers(1, 30), st.integers(2, 40)), share=shares)
def test_preconditioner_is_that_of_the_array_code(shape, share):
    rng = np.random.default_rng(shape)
    (_, readings, vector), products = some_readings(shape, share, rng), two_terms(shape, rng)
    root, out = vecchia_factor(products, 0.05, readings, np.empty(shape, dtype=np.float32)), between_nans(vector)
    assert isinstance(root, FactorByDiagonals) == (len(vector) >= DENSE_SHARE * readings.entries)
    matrix = vecchia_factor(products, 0.05, readings, np.empty(shape)).matrix
    expected, found = matrix.T @ (matrix @ vector), root.apply(vector, readings, out)
    assert found.product is out and np.isnan(out.base[[0, 2]]).all()
    np.testing.assert_allclose(out, expected, atol=3e-3 * abs(expected).max())
    assert found.quadratic_form == pytest.approx(out.astype(float) @ vector, rel=1e-4)
    with mock.patch.object(compiled, "loops", None):  # as on a worker without them
        np.testing.assert_allclose(root.apply(vector, readings, None).product, out, atol=1e-5 * abs(expected).max())


@pytest.mark.parametrize("share", [0.2, 0.9])
@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_local_solve_satisfies_the_dense_system_in_any_units(share, scale):
    rng, shape = np.random.default_rng(0), (3, 8, 200)
    observed, _, rhs = some_readings(shape, share, rng)
    tapered = Stationary(scale * oracle.kernel("matern32", np.arange(9), 3)[0] * np.linspace(1, 0.1, 9), 200)
    products = [[*product[:2], tapered] for product in two_terms(shape, rng)]
    strategy = choose_strategy(products, 0.05 * scale, observed.astype(np.float32))
    assert isinstance(strategy, VecchiaCG)
    dual = strategy.approximate(Workspace(strategy.system, rhs), rhs, 1e-5)[0]
    padded = np.zeros(shape)
    padded[observed] = dual
    image = sum(np.einsum("ai,bj,ck,ijk->abc", *map(to_dense, product), padded, optimize=True) for product in products)
    assert np.linalg.norm(image[observed] + 0.05 * scale * dual - rhs) < 1e-3 * np.linalg.norm(rhs)


def test_loops_decline_what_they_cannot_do():
    tensor, column = np.ones((2, 20, 20), dtype=np.float32), np.ones(3)
    for other in (tensor.astype(float), tensor[:, :, ::2], tensor[:, :, :5].copy(), tensor[:, :5].copy()):
        assert not compiled.convolve(other, column, np.empty_like(other))
    assert not compiled.convolve(tensor, column, tensor[:1].copy())
    _, readings, vector = some_readings(tensor.shape, 0.3, np.random.default_rng(0))
    short, bits = vector[1:].copy(), readings.bits
    assert not compiled.pad(short, bits, tensor) and not compiled.pad(vector, bits[:-1], tensor)
    assert compiled.convolve_planes(tensor, tensor.shape, [column, column], bits, short, 1, short.copy()) is None
    assert not compiled.pad_and_mix(short, bits, np.eye(2), tensor)
    assert not compiled.pad_and_mix(vector, bits, np.eye(3), tensor)
    assert compiled.combine(vector, 1, 1, short) is None
    root = vecchia_factor(two_terms(tensor.shape, np.random.default_rng(0)), 0.1, readings, tensor).matrix
    root.indices[0] = 1
    assert compiled.gram_by_rows(root, vector, vector.copy()) is None
    weights = np.zeros((2, 2, compiled.CHUNK), dtype=np.float16)
    for offsets, fits in (([1], True), ([0], False), ([tensor.size], False), ([1, 2], False)):
        found = compiled.gram_by_diagonals(weights, np.array(offsets), 1, bits, vector, vector.copy(), tensor.size)
        assert (found is not None) == fits
    assert compiled.contract(tensor, np.ones((20, 40))) is None
    assert compiled.contract(0 * tensor, np.ones((21, 41))) is None


def test_fit_is_the_same_without_the_loops(monkeypatch):
    gappy, used, loops = field((90, 100), missing=0.92)[1], set(), compiled.loops
    settings = glskf().to_dict()
    settings["model"] |= {"rank": 8, "gamma": 0.01}
    config = glskf_dist.Config.from_dict(settings)

    class Spy:
        def __getattr__(self, name):
            used.add(name)
            return getattr(loops, name)

    monkeypatch.setattr(compiled, "loops", Spy())
    with_loops = glskf_dist.impute(gappy, config)["filled"]
    monkeypatch.setattr(compiled, "loops", None)
    assert abs(glskf_dist.impute(gappy, config)["filled"] - with_loops).max() < 1e-3 * gappy.std()
    assert used >= {"convolve", "convolve_planes", "contract", "combine", "pad", "neighbour_rows", "gram_by_rows"}
