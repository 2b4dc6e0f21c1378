import numpy as np
import oracle
import pytest
import scipy.fft
import scipy.linalg
import scipy.sparse
from hypothesis import example, given
from hypothesis import strategies as st

from glskf_dist.linalg import banded as bands
from glskf_dist.linalg import products as operators
from glskf_dist.linalg.backend import invert_lower
from glskf_dist.linalg.bases import Basis
from glskf_dist.linalg.covariance import Dense, Sparse, Stationary, identity, to_dense
from glskf_dist.linalg.eigen import eigenpairs
from glskf_dist.linalg.gap_system import GapSystem
from glskf_dist.linalg.kronecker import KroneckerSum
from glskf_dist.linalg.mask import ObservedMask
from glskf_dist.linalg.spectral import SpectralCovariance
from glskf_dist.linalg.vecchia import vecchia_factor

shapes = st.lists(st.integers(1, 6), min_size=2, max_size=4)


def toeplitz(column, size):
    return scipy.linalg.toeplitz(np.pad(column, (0, size - len(column))))


@pytest.mark.parametrize("kind", [operators.DenseProduct, bands.Banded, operators.FFTProduct, operators.SparseProduct])
@example(shape=[4000, 2], size=70, reach=5, place=1)
@example(shape=[5, 1, 1100], size=70, reach=5, place=1)
@example(shape=[1, 30_000], size=3, reach=1, place=0)
@given(shape=shapes, size=st.integers(1, 110), reach=st.integers(0, 50), place=st.integers(0, 3))
def test_mode_product_matches_dense_matrix(kind, shape, size, reach, place):
    rng, axis = np.random.default_rng(size), place % len(shape)
    shape = [*shape[:axis], size, *shape[axis + 1 :]]
    tensor, column = rng.standard_normal(shape), rng.standard_normal(min(reach + 1, size))
    cases = [(Stationary(column, size), toeplitz(column, size))]
    if kind is not operators.FFTProduct:
        uneven = cases[0][1] * rng.random((size, size))
        cases.append((Sparse(scipy.sparse.csr_array(uneven)), uneven))
        cases.append((Dense(uneven), uneven))
    for matrix, dense in cases:
        expected = np.moveaxis(np.tensordot(dense, tensor, (1, axis)), 0, axis)
        np.testing.assert_allclose(operators.mode_product(kind(matrix, tensor), tensor, axis), expected, atol=1e-10)


@pytest.mark.parametrize("size", [5, 64, 65])
@pytest.mark.parametrize("uneven", [0, 0.3])
def test_eigenpairs_rebuild_their_matrix(size, uneven):
    matrix = oracle.kernel("matern32", np.arange(size) + uneven * np.sin(np.arange(size)), 5)
    values, vectors = eigenpairs(matrix)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix), atol=1e-12)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(size), atol=1e-12)
    np.testing.assert_allclose(vectors * values @ vectors.T, matrix, atol=1e-12)


@pytest.mark.parametrize("size", [5, 64, 65])
@pytest.mark.parametrize("uneven", [0, 0.3])
def test_eigenpairs_under_a_metric_diagonalise_both_matrices(size, uneven):
    matrix = oracle.kernel("matern32", np.arange(size), 5)
    metric = oracle.kernel("exponential", np.arange(size) + uneven * np.sin(np.arange(size)), 2)
    values, vectors = eigenpairs(matrix, metric)
    np.testing.assert_allclose(vectors.T @ metric @ vectors, np.eye(size), atol=1e-12)
    np.testing.assert_allclose(vectors.T @ matrix @ vectors, np.diag(values), atol=1e-12)


@given(shape=shapes, terms=st.integers(1, 3))
def test_kronecker_sum_matches_dense_matrix_and_keeps_its_input(shape, terms):
    rng = np.random.default_rng(sum(shape))
    forms = [
        lambda size: Stationary(rng.random(1), size),
        lambda size: Stationary(rng.random(min(size, 3)), size),
        lambda size: Dense(rng.random((size, size))),
        lambda size: Sparse(scipy.sparse.csr_array(rng.random((size, size)))),
    ]
    products = [[forms[rng.integers(4)](size) for size in shape] for _ in range(terms)]
    tensor = rng.standard_normal(shape)
    tensor.flags.writeable = False
    dense = sum(oracle.kron([to_dense(matrix) for matrix in product]) for product in products)
    matrix, observed = KroneckerSum(products, tensor), np.arange(tensor.size) % 3 == 0
    np.testing.assert_allclose(matrix.multiply(tensor).ravel(), dense @ tensor.ravel(), atol=1e-10)
    vector, readings = tensor.ravel()[observed], ObservedMask(observed.reshape(shape))
    found = matrix.multiply_at(vector, readings, 0.5, np.zeros(shape), matrix.workspace(tensor), vector.copy())
    np.testing.assert_allclose(found.product, dense[observed][:, observed] @ vector + 0.5 * vector, atol=1e-10)


@pytest.mark.parametrize(
    ("matrix", "kind"),
    [
        (Stationary(np.ones(5), 20), operators.DenseProduct),
        (Stationary(np.ones(10), 512), bands.Banded),
        (Stationary(np.ones(3000), 10_000), operators.FFTProduct),
        (Sparse(scipy.sparse.random_array((5000, 5000), density=1e-3, format="csr", rng=0)), operators.SparseProduct),
    ],
)
def test_operator_is_chosen_by_cost(matrix, kind):
    assert operators.cheapest(matrix)[1] is kind


@pytest.mark.parametrize("reach", [3, 40, 119])
def test_wide_bands_in_float32_match_the_dense_product(reach):
    shape = (2, 120, 130, 20)
    product = [Stationary(np.exp(-np.arange(min(reach + 1, size)) / 20), size) for size in shape]
    tensor = np.random.default_rng(reach).standard_normal(shape, dtype=np.float32)
    expected = np.einsum("ai,bj,ck,dl,ijkl->abcd", *map(to_dense, product), tensor, optimize=True)
    found = KroneckerSum([product], tensor).multiply(tensor)
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


def test_cosine_basis_gives_the_true_diagonal():
    matrix = Stationary(np.exp(-np.arange(700) / 40), 700)
    vectors = scipy.fft.dct(np.eye(700), axis=0, norm="ortho")
    expected = np.diag(vectors @ to_dense(matrix) @ vectors.T)
    np.testing.assert_allclose(Basis(matrix, np.empty(0)).spectrum(matrix), expected, atol=1e-9)


def test_triangular_inverse():
    lower = np.linalg.cholesky(oracle.kernel("exponential", np.arange(131), 5))
    np.testing.assert_allclose(invert_lower(lower) @ lower, np.eye(131), atol=1e-10)


@pytest.mark.parametrize("channels", [3, 7])
def test_completion_through_the_gaps_is_the_conditional_mean(channels):
    rng = np.random.default_rng(0)
    coupled = [np.cov(rng.standard_normal((channels, 30))), 0.1 * np.eye(channels)]
    smooth, tensor = oracle.kernel("matern32", np.arange(20), 3), rng.standard_normal((channels, 20))
    basis = Basis(smooth, tensor)
    model = SpectralCovariance(coupled, [[basis.spectrum(smooth)], [basis.spectrum(identity(20))]], [basis], tensor)
    gaps = rng.random(tensor.shape) < 0.5
    completed = GapSystem(model, np.flatnonzero(gaps)).complete(np.where(gaps, 0, tensor), 500, 1e-9)
    expected = oracle.local_step(np.where(gaps, np.nan, tensor), np.kron(coupled[0], smooth), 0.1)
    np.testing.assert_allclose(completed[gaps], expected[gaps], atol=2e-3)


def test_neighbour_root_is_the_exact_inverse_for_a_markov_series():
    rng, series = np.random.default_rng(0), oracle.kernel("exponential", np.arange(40), 6)
    readings = ObservedMask(rng.random((3, 40)) < 0.7)
    root = vecchia_factor([[identity(3), Dense(series)]], 1e-12, readings, np.empty((3, 40))).matrix.toarray()
    observed = readings.flat_indices
    system = np.kron(np.eye(3), series)[observed][:, observed]
    np.testing.assert_allclose(root @ system @ root.T, np.eye(len(observed)), atol=1e-6)
