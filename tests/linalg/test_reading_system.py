"""The solve on the readings of a sparse field, against dense matrices."""

import numpy as np
import oracle
import pytest

from glskf_dist.linalg.bases import Basis
from glskf_dist.linalg.covariance import Dense
from glskf_dist.linalg.gap_system import GapSystem
from glskf_dist.linalg.mask import ObservedMask
from glskf_dist.linalg.reading_system import ReadingSystem
from glskf_dist.linalg.spectral import SpectralCovariance
from glskf_dist.linalg.vecchia import NEIGHBOURS, vecchia_factor

SHAPE = (2, 18, 20)
NOISE = 0.01
MATRICES = [np.array([[1, 0.9], [0.9, 1]]), *(oracle.kernel("exponential", np.arange(size), 4) for size in SHAPE[1:])]


@pytest.fixture
def case():
    """The system, a whole tensor, and the dense conditional mean given a tenth of it."""
    rng = np.random.default_rng(0)
    covariance = oracle.kron(MATRICES)
    tensor = (np.linalg.cholesky(covariance) @ rng.standard_normal(len(covariance))).reshape(SHAPE)
    missing = rng.random(SHAPE) > 0.1
    bases = [Basis(matrix, tensor) for matrix in MATRICES[1:]]
    spectra = [list(map(Basis.spectrum, bases, MATRICES[1:])), list(map(np.ones, SHAPE[1:]))]
    model = SpectralCovariance([MATRICES[0], NOISE * np.eye(2)], spectra, bases, tensor)
    system = ReadingSystem(model, [list(map(Dense, MATRICES))], NOISE, missing)
    mean = oracle.local_step(np.where(missing, np.nan, tensor), covariance, NOISE)
    return system, tensor, np.where(missing, mean, tensor)


def test_completion_is_the_conditional_mean_whatever_the_gaps_hold(case):
    system, tensor, expected = case
    found = system.complete(np.where(system.missing, 99, tensor), 30, 1e-6)
    assert not system.has_stalled
    np.testing.assert_allclose(found, expected, atol=0.02)


def test_errors_are_those_of_the_solve_through_the_gaps(case):
    system, tensor, expected = case
    rotated = system.model.rotate(tensor)
    errors = system.fill_errors(rotated, 30, 1e-6)
    through_gaps = GapSystem(system.model, np.flatnonzero(system.missing)).fill_errors(rotated, 2000, 1e-10)
    np.testing.assert_allclose(errors, tensor - expected, atol=0.02)
    np.testing.assert_allclose(errors, through_gaps, atol=1e-4)


def test_a_solve_that_stalls_goes_through_the_gaps(case):
    system, tensor, _ = case
    gaps = GapSystem(system.model, np.flatnonzero(system.missing), is_field=True)
    np.testing.assert_array_equal(system.complete(tensor, 2, 1e-6), gaps.complete(tensor, 2, 1e-6))
    assert system.has_stalled
    np.testing.assert_array_equal(system.fill_errors(tensor, 2, 1e-6), gaps.fill_errors(tensor, 2, 1e-6))


def test_nearly_every_reading_of_a_sparse_video_finds_all_its_neighbours():
    shape = (3, 30, 30, 30)
    readings = ObservedMask(np.random.default_rng(0).random(shape) < 0.05)
    product = [Dense(oracle.kernel("exponential", np.arange(size), 8)) for size in shape]
    root = vecchia_factor([product], NOISE, readings, np.empty(shape)).matrix
    assert np.mean(np.count_nonzero(root.data.reshape(len(readings), -1), axis=1) > NEIGHBOURS) > 0.9
