"""The compiled loops against dense matrices, and the solver with them against the solver without."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from examples import field, glskf
from hypothesis import example, given
from hypothesis import strategies as st

import glskf_dist
from glskf_dist.linalg import compiled
from glskf_dist.linalg.arrays import sparse_beside
from glskf_dist.linalg.neighbours import NEIGHBOURS

CPU = Path("/proc/cpuinfo")
pytestmark = pytest.mark.skipif(
    not (compiled.loops or (shutil.which("cc") and CPU.exists() and "avx2" in CPU.read_text())),
    reason="the loops need a C compiler and AVX2",
)
befores, sizes, reaches = st.integers(1, 3), st.integers(6, 140), st.integers(0, 150)


def between_nans(values):
    """A loop that reads past either end of this copy gives NaN."""
    room = np.full((3, *values.shape), np.nan, dtype=np.float32)
    room[1] = values
    return room[1]


def band(size, reach, rng):
    column = rng.standard_normal(min(reach + 1, size))
    return column, scipy.linalg.toeplitz(np.pad(column, (0, size - len(column))))


@example(before=2, size=23, after=1030, reach=9)
@given(before=befores, size=sizes, after=st.just(1) | st.integers(16, 50), reach=reaches)
def test_convolution_matches_dense_matrix_and_writes_only_its_result(before, size, after, reach):
    rng = np.random.default_rng(size)
    (column, dense), tensor = band(size, reach, rng), between_nans(rng.standard_normal((before, size, after)))
    out = between_nans(tensor)
    assert compiled.convolve(tensor, column, out)
    np.testing.assert_allclose(out, dense @ tensor, atol=1e-4)
    assert np.isnan(out.base[[0, 2]]).all()


@given(before=befores, size=sizes, reach=reaches, count=st.integers(0, 200))
def test_convolution_at_places_matches_dense_matrix(before, size, reach, count):
    rng = np.random.default_rng(size)
    (column, dense), tensor = band(size, reach, rng), between_nans(rng.standard_normal((before, size)))
    places = rng.integers(tensor.size, size=count)
    np.testing.assert_allclose(compiled.convolve_at(tensor, column, places), (tensor @ dense).take(places), atol=1e-4)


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


@given(count=st.integers(1, 50))
def test_gram_product_matches_dense_matrix(count):
    rng, width = np.random.default_rng(count), NEIGHBOURS + 1
    vector, columns = between_nans(rng.standard_normal(count)), rng.integers(count, size=count * width, dtype=np.int32)
    starts = np.arange(count + 1, dtype=np.int32) * width
    root = sparse_beside(rng.standard_normal(count * width), columns, starts, vector)
    dense = root.toarray()
    np.testing.assert_allclose(compiled.gram_product(root, vector), dense.T @ dense @ vector, atol=1e-4)
    root.indices[-1] = count
    assert compiled.gram_product(root, vector) is None


def test_loops_decline_what_they_cannot_do():
    tensor, column = np.ones((2, 20, 20), dtype=np.float32), np.ones(3)
    for other in (tensor.astype(float), tensor[:, :, ::2], tensor[:, :, :5].copy(), tensor[:, :5].copy()):
        assert not compiled.convolve(other, column, np.empty_like(other))
    assert not compiled.convolve(tensor, column, tensor[:1].copy())
    for place in (-1, tensor.size):
        assert compiled.convolve_at(tensor, column, np.array([0, place])) is None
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
    assert used >= {"convolve", "convolve_at", "contract", "gram_product"}
