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
from glskf_dist.correction import features, network
from glskf_dist.correction.features import Surroundings, View
from glskf_dist.correction.partners import find_partners
from glskf_dist.linalg import compiled, threads
from glskf_dist.linalg.covariance import Dense, Stationary, identity, to_dense
from glskf_dist.linalg.mask import ObservedMask
from glskf_dist.linalg.vecchia import DENSE_SHARE, vecchia_factor
from glskf_dist.linalg.vecchia_rows import FactorByDiagonals
from glskf_dist.seasonal.baseline import Baseline
from glskf_dist.seasonal.levels import Moments, find_levels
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


@pytest.fixture(params=[False, True], ids=["AVX2", "AVX-512"], scope="module")
def width(request):
    if compiled.loops.allow_wide(request.param) != request.param:
        pytest.skip("this CPU has no AVX-512")
    yield
    compiled.loops.allow_wide(True)


def between_nans(values):
    """A loop that reads past either end of this copy gives NaN."""
    room = np.full((3, *values.shape), np.nan, dtype=np.float32)
    room[1] = values
    return room[1]


def band(size, reach, rng):
    column = rng.standard_normal(min(reach + 1, size))
    return column, scipy.linalg.toeplitz(np.pad(column, (0, size - len(column))))


@pytest.mark.usefixtures("width")
@example(before=3, size=23, after=2053, reach=9, parts=2)
@given(before=befores, size=sizes, after=st.just(1) | st.integers(16, 90), reach=reaches, parts=part_counts)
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


@given(size=st.integers(1, 700), share=shares, parts=part_counts)
def test_padding_matches_boolean_indexing(size, share, parts):
    observed, readings, vector = some_readings(size, share, np.random.default_rng(size))
    out = between_nans(np.ones(size))
    with on_threads(parts):
        assert compiled.pad(vector, readings.bits, out)
    assert (out[observed] == vector).all() and not out[~observed].any() and np.isnan(out.base[[0, 2]]).all()


@pytest.mark.usefixtures("width")
@example(shape=(3, 2, 130, 70), down=9, along=30, share=0.5, whole=False, mixes=True, parts=5)
@example(shape=(2, 1, 130, 70), down=2, along=30, share=0.05, whole=True, mixes=True, parts=2)
@given(
    shape=st.tuples(st.integers(2, 4), st.integers(1, 2), st.integers(1, 90), st.integers(1, 140)),
    down=st.integers(0, 12),
    along=reaches,
    share=shares,
    whole=st.booleans(),
    mixes=st.booleans(),
    parts=part_counts,
)
def test_convolution_of_planes_matches_dense_matrices_at_the_readings(shape, down, along, share, whole, mixes, parts):
    rng = np.random.default_rng(shape)
    (first, left), (second, right) = band(shape[2], down, rng), band(shape[3], along, rng)
    mixing = rng.uniform(-1, 1, (shape[0], shape[0])) if mixes else np.eye(shape[0])
    observed, readings, base = some_readings(shape, share, rng)
    tensor, out = rng.standard_normal(shape) * (whole | observed), between_nans(base)
    source = between_nans(tensor if whole else tensor[observed])
    planes = compiled.Planes(first, second, mixing if mixes else None)
    with on_threads(parts):
        energy = compiled.convolve_planes(source, shape, planes, readings.bits, base, 0.3, out)
    expected = np.tensordot(mixing, left @ tensor @ right, 1)[observed] + 0.3 * base
    np.testing.assert_allclose(out, expected, atol=5e-4)
    assert energy == pytest.approx(out.astype(float) @ base, rel=1e-4, abs=1e-2)
    assert np.isnan(out.base[[0, 2]]).all()


def test_a_part_of_the_planes_leaves_the_readings_of_the_others_alone():
    shape, column = (2, 12, 70), np.ones(3, dtype=np.float32)
    observed, readings, vector = some_readings(shape, 0.5, np.random.default_rng(0))
    out = np.full_like(vector, np.nan)
    matrices = np.eye(2, dtype=np.float32), column, column
    compiled.loops.convolve_planes(vector, matrices, readings.bits, vector, 1, out, (observed.size, *shape), 0, 2)
    assert (np.isnan(out) == (np.nonzero(observed)[1] >= 6)).all()


@given(rows=st.integers(1, 4), count=st.integers(1, 300))
def test_mix_by_label_matches_einsum(rows, count):
    rng = np.random.default_rng(count)
    columns, scales = between_nans(rng.standard_normal((rows, count))), between_nans(rng.random(count))
    matrices, labels = rng.standard_normal((5, rows, rows)), rng.integers(5, size=count, dtype=np.uint8)
    expected = np.einsum("jab,bj,j->aj", matrices[labels], columns, scales)
    np.testing.assert_allclose(compiled.mix_by_label(columns, matrices, labels, scales), expected, atol=1e-5)
    assert compiled.mix_by_label(columns, matrices[: labels.max()], labels, scales) is None


@given(size=st.integers(1, 5000))
def test_combination_matches_numpy(size):
    first, second = np.random.default_rng(size).standard_normal((2, size))
    target, expected = between_nans(first), 0.5 * first - 2 * second
    assert compiled.combine(target, 0.5, -2, between_nans(second)) == pytest.approx(expected @ expected, rel=1e-4)
    np.testing.assert_allclose(target, expected, atol=1e-5)
    assert np.isnan(target.base[[0, 2]]).all()


@given(before=befores, size=sizes, after=st.just(1) | st.integers(2, 140), columns=st.integers(32, 130))
def test_sparse_contraction_matches_einsum(before, size, after, columns):
    rng = np.random.default_rng(size)
    tensor = between_nans(rng.standard_normal((before, size, after)) * (rng.random((before, size, after)) < 0.3))
    tensor.reshape(-1)[:: compiled.PROBE_STEP] = 0
    matrix = between_nans(rng.standard_normal((size, columns)))
    with on_threads(1 + size % 4):
        found = compiled.contract(tensor, matrix)
    np.testing.assert_allclose(found, np.einsum("bsa,sw->baw", tensor, matrix), atol=1e-4)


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
    out = between_nans(vector)
    with on_threads(1 + shape[1] % 4):
        root = vecchia_factor(products, 0.05, readings, np.empty(shape, dtype=np.float32))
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
    planes = compiled.Planes(column, column)
    assert compiled.convolve_planes(tensor, tensor.shape, planes, bits, short, 1, short.copy()) is None
    for mixing in (np.eye(3), np.ones((2, 3))):
        planes = compiled.Planes(column, column, mixing)
        assert compiled.convolve_planes(tensor, tensor.shape, planes, bits, vector, 1, vector.copy()) is None
    assert not compiled.window_means(tensor, np.arange(-1, 21), tensor.copy())
    assert not compiled.window_means(tensor, np.arange(19), tensor.copy())
    assert not compiled.window_extremes(tensor, 2, tensor.copy(), tensor[:1].copy())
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


@pytest.mark.usefixtures("width")
@given(gaps=st.integers(1, 600), features=st.integers(1, 90))
def test_network_is_that_of_the_array_code(gaps, features):
    rng = np.random.default_rng(gaps)
    centres, scales = rng.uniform(0.5, 2, (2, features)).astype(np.float32)
    parameters = between_nans(0.2 * rng.standard_normal(sum(map(np.prod, network._shapes(features)))))
    model = network.Network(centres, scales, centres - 2, centres + 1, 1.0, parameters)
    rows, members = between_nans(2 * rng.standard_normal((features, gaps))).T, rng.integers(2, size=gaps)
    with mock.patch.object(network, "_forward", None):
        found = model.predict(rows, members)
    with mock.patch.object(compiled, "loops", None):
        np.testing.assert_allclose(found, model.predict(rows, members), rtol=1e-4, atol=1e-4)


def test_both_widths_agree_to_the_last_bit():
    rng = np.random.default_rng(0)
    tensor, column = rng.standard_normal((2, 40, 100), dtype=np.float32), rng.standard_normal(9)
    standard = np.repeat(np.array([[-2], [2], [0.1], [1.5]], np.float32), 40, axis=1)
    parameters = rng.standard_normal(sum(map(np.prod, network._shapes(40))), dtype=np.float32)

    def results(is_wide):
        if compiled.loops.allow_wide(is_wide) != is_wide:
            pytest.skip("this CPU has no AVX-512")
        product, outputs = np.empty_like(tensor), np.empty((2, 3, 100), np.float32)
        assert compiled.convolve(tensor, column, product)
        assert compiled.forward(tensor[0].T, standard, parameters, outputs)
        return product.tobytes(), outputs.tobytes()

    assert results(False) == results(True)


def surroundings(shape, view, share):
    rng = np.random.default_rng(0)
    estimate = rng.standard_normal(shape, dtype=np.float32)
    values = np.where(rng.random(shape) < share, rng.standard_normal(shape, dtype=np.float32), np.nan)
    moments = Moments.of(values, tuple(range(len(shape))))
    baseline = Baseline(find_levels(moments, np.zeros(moments.mean.shape, int)))
    partners = None if view.across is None else find_partners([1, 1], [np.cov(rng.random((shape[view.across], 9)))] * 2)
    near = Surroundings(values, estimate, baseline, baseline.evaluate(np.float32), view, partners)
    return near, np.flatnonzero(np.isnan(values))


@pytest.mark.parametrize("share", [0.01, 0.6])
@pytest.mark.parametrize(
    "shape, view",
    [
        ((6, 300), View((1,), 0)),
        ((60, 5, 3, 7), View((3, 1, 0), 2)),
        ((9, 70), View((0, 1), None)),
        ((4, 50), View((), 0)),
    ],
)
def test_features_are_those_of_the_array_code(shape, view, share):
    near, gaps = surroundings(shape, view, share)
    with mock.patch.object(features, "_moved", None):
        found = near.rows(gaps, 0.5).features
    with mock.patch.object(compiled, "loops", None):
        expected = surroundings(shape, view, share)[0].rows(gaps, 0.5).features
    assert found.shape == (len(gaps), view.width)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


def test_features_of_a_gap_outside_the_block_are_declined():
    filled, ones, out = np.ones((3, 9), np.float32), np.ones(1, np.float32), np.empty((6, 1), np.float32)
    block, nearest = (filled, filled, filled, filled > 0), np.zeros(filled.shape, np.uint8)
    for flat, row, column, other, fits in ((26, 2, 8, 0, True), (27, 2, 8, 0, False), (3, 1, 4, 0, False)):
        gaps = compiled.Gaps(np.array([flat]), ones, ones)
        across, along = compiled.Mode(3, 9, np.array([row])), compiled.Mode(9, 1, np.array([column]))
        assert compiled.side_features(gaps, filled, nearest, along, 1, 4, out) == fits
        partner = np.full(3, other), filled[0, :3], filled[0, :3]
        assert compiled.partner_features(gaps, block, across, along, partner, out) == fits
        assert not compiled.partner_features(gaps, block, across, along, (np.full(3, 3), *partner[1:]), out)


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
