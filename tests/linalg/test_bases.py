"""Bases along one axis, and the solve for the holes of a field, against dense matrices."""

import numpy as np
import oracle
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from glskf_dist.linalg import bases, gap_preconditioners
from glskf_dist.linalg.bases import Basis
from glskf_dist.linalg.gap_preconditioners import RunSolver, hole_size
from glskf_dist.linalg.gap_system import GapSystem
from glskf_dist.linalg.spectral import SpectralCovariance


@given(size=st.integers(94, 101), before=st.integers(1, 5), after=st.integers(1, 5), is_even=st.booleans())
def test_basis_diagonalises_its_matrix_and_rotates_as_its_vectors_do(size, before, after, is_even):
    rng = np.random.default_rng(size)
    positions = np.arange(size) if is_even else np.cumsum(rng.random(size) + 0.5)
    matrix = oracle.kernel("exponential", positions, 7)
    other = oracle.kernel("matern32", positions, 3)
    tensor = rng.standard_normal((before, size, after))
    basis = Basis(matrix, tensor)
    vectors = basis.vectors
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(size), atol=1e-12)
    np.testing.assert_allclose((vectors * basis.spectrum(matrix)) @ vectors.T, matrix, atol=1e-10)
    np.testing.assert_allclose(basis.spectrum(other), np.diag(vectors.T @ other @ vectors), atol=1e-10)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bases, "SLAB_ENTRIES", 3 * size)
        np.testing.assert_allclose(basis.rotate(tensor, 1, back=False), vectors.T @ tensor, atol=1e-12)
        np.testing.assert_allclose(basis.rotate(tensor, 1, back=True), vectors @ tensor, atol=1e-12)


@pytest.mark.parametrize("slab_entries", [10, 70, 10**6])
def test_rotation_by_slabs_is_the_kronecker_product_of_the_bases(slab_entries, monkeypatch):
    monkeypatch.setattr(bases, "SLAB_ENTRIES", slab_entries)
    tensor = np.random.default_rng(0).standard_normal((3, 3, 5, 2, 3))
    matrices = 2 * np.eye(3), oracle.kernel("matern32", np.arange(5), 3), np.eye(2), np.cov(tensor.reshape(3, -1))
    along = [Basis(matrix, tensor) for matrix in matrices]
    vectors = oracle.kron([basis.vectors for basis in along])
    for back, matrix in ((False, vectors), (True, vectors.T)):
        expected = (tensor.reshape(3, -1) @ matrix).reshape(tensor.shape)
        np.testing.assert_allclose(bases.rotate_all(along, tensor, back), expected, atol=1e-12)


def test_hole_size_follows_the_holes_and_not_the_share_of_gaps():
    blocks = np.kron(np.indices((8, 8)).sum(axis=0) % 2, np.ones((16, 16))) > 0
    scatter = np.random.default_rng(0).random(blocks.shape) < 0.5
    assert 16 * 16 <= hole_size(blocks) <= 4 * 16 * 16
    assert hole_size(scatter) <= 8


@pytest.mark.parametrize("common_share", [0.0, 0.1, 2.0], ids=["none padded", "some padded", "all padded"])
def test_run_solver_inverts_the_precision_within_each_run(common_share, monkeypatch):
    monkeypatch.setattr(gap_preconditioners, "COMMON_SHARE", common_share)
    covariance = oracle.kernel("exponential", np.arange(40), 9)  # its precision is the same all along the inside
    runs = [(0, 0, 40), (1, 0, 5), (1, 10, 16), (1, 29, 40), (2, 3, 9), (2, 12, 30), (3, 20, 26), (4, 0, 17)]
    gaps = np.concatenate([40 * row + np.arange(start, stop) for row, start, stop in runs])
    like = np.zeros((5, 40))
    basis = Basis(covariance, like)
    solver = RunSolver(SpectralCovariance([np.eye(5)], [[basis.spectrum(covariance)]], [basis], like), gaps)
    precision = np.linalg.inv(covariance)
    precision /= precision.diagonal().mean()
    blocks = scipy.linalg.block_diag(*(precision[start:stop, start:stop] for _, start, stop in runs))
    residual = np.random.default_rng(0).standard_normal(len(gaps))
    np.testing.assert_allclose(blocks @ solver(residual), residual, atol=1e-3)


@pytest.fixture(scope="module")
def smooth_field():
    """The system for a large hole in a smooth field, the field with zeros there, and the dense conditional mean."""
    rows, columns = (oracle.kernel("matern32", np.arange(size), 8) for size in (30, 40))
    covariance = np.kron(rows, columns)
    field = np.linalg.cholesky(covariance + 1e-5 * np.eye(1200)) @ np.random.default_rng(0).standard_normal(1200)
    field = field.reshape(1, 30, 40)
    gaps = np.zeros(field.shape, bool)
    gaps[:, 5:25, 8:30] = True
    along = [Basis(matrix, field) for matrix in (rows, columns)]
    spectra = [[along[0].spectrum(rows), along[1].spectrum(columns)], [np.ones(30), np.ones(40)]]
    model = SpectralCovariance([np.eye(1), 1e-4 * np.eye(1)], spectra, along, field)
    expected = oracle.local_step(np.where(gaps, np.nan, field), covariance, 1e-4)
    return GapSystem(model, np.flatnonzero(gaps), is_field=True), np.where(gaps, 0, field), expected[gaps]


def test_broad_steps_end_at_the_conditional_mean(smooth_field):
    system, start, expected = smooth_field
    found = system.complete_exactly(start, 1e-7, 50, warm=False).tensor
    np.testing.assert_allclose(found.take(system.gaps), expected, atol=2e-3)


def test_broad_steps_fill_a_hole_sooner_than_ordinary_ones(smooth_field):
    system, start, expected = smooth_field
    plain, broad = (system.complete(start, 24, broad_steps=steps).take(system.gaps) - expected for steps in (0, 8))
    assert np.linalg.norm(broad) < 0.7 * np.linalg.norm(plain)
