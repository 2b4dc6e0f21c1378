"""The covariance estimator against dense matrices, on data simulated from a known covariance."""

import numpy as np
import oracle
import pytest
import scipy.linalg
import xarray as xr

import glskf_dist
from glskf_dist import Config
from glskf_dist.automatic import tuning
from glskf_dist.automatic.dictionary import dictionary, stack_dictionary
from glskf_dist.automatic.likelihood import CovarianceEstimator
from glskf_dist.automatic.to_config import in_blocks, local_terms
from glskf_dist.automatic.tuning import NOISE_FLOOR
from glskf_dist.config import ModelSettings, SolverSettings
from glskf_dist.kernels.axis import Axis
from glskf_dist.linalg.reading_system import ReadingSystem

SENSORS, STEPS, TILES = 5, 40, 60
AXES = [Axis("sensor", SENSORS, categorical=True), Axis("step", STEPS)]
LOADINGS = np.array([[0.9, 0.1], [0.8, -0.3], [-0.7, 0.2], [0.1, 1.0], [0.0, 0.5]])
AMONG_SENSORS = LOADINGS @ LOADINGS.T + 0.1 * np.eye(SENSORS)
NOISE = 0.1
COVARIANCE = np.kron(AMONG_SENSORS, oracle.kernel("matern32", np.arange(STEPS), 5)) + NOISE * np.eye(SENSORS * STEPS)


def simulate(tiles, seed):
    """Complete and gappy values, as sensors x tiles x steps."""
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((tiles, SENSORS * STEPS)) @ np.linalg.cholesky(COVARIANCE).T
    truth = np.ascontiguousarray(rows.reshape(tiles, SENSORS, STEPS).transpose(1, 0, 2), np.float32)
    return truth, np.where(rng.random(truth.shape) < 0.25, np.nan, truth)


def started(tiles):
    sensors = dictionary(AXES[0], smooth=False, coupled=True, whole=True, cycles=False)
    steps = dictionary(AXES[1], smooth=True, coupled=False, whole=True, cycles=False)
    return CovarianceEstimator([sensors, stack_dictionary(tiles), steps], seed=0)


def terms_of(estimator):
    everyone = [np.arange(SENSORS)]
    return local_terms(estimator, in_blocks(estimator, everyone), everyone, AXES, [0, -1, 1], NOISE_FLOOR)


def dense(estimator):
    """The covariance of one tile, from the terms as a config would store them."""
    products = (
        term.weight * oracle.kron([term.modes[axis.name][0].covariance for axis in AXES])
        for term in terms_of(estimator)
    )
    return sum(products) + NOISE_FLOOR * np.eye(SENSORS * STEPS)


def log_likelihood(covariance, values):
    """The exact log density of the readings, for each reading and up to a constant."""
    total = 0.0
    for tile in values.transpose(1, 0, 2).reshape(values.shape[1], -1):
        seen = ~np.isnan(tile)
        root = np.linalg.cholesky(covariance[np.ix_(seen, seen)])
        whitened = scipy.linalg.solve_triangular(root, tile[seen], lower=True)
        total -= whitened @ whitened / 2 + np.log(root.diagonal()).sum()
    return total / np.count_nonzero(~np.isnan(values))


@pytest.fixture(scope="module")
def path():
    """The dense covariance at the start, and after 1, 4 and 12 steps."""
    estimator, values = started(TILES), simulate(TILES, seed=0)[1]
    found = [dense(estimator)]
    for step in range(1, 13):
        estimator.step(values)
        if step in (1, 4, 12):
            found.append(dense(estimator))
    return found


def at_lag(covariance, lag):
    """The covariance among the sensors at `lag` steps apart."""
    return np.diagonal(covariance.reshape(SENSORS, STEPS, SENSORS, STEPS), lag, 1, 3).mean(axis=-1)


@pytest.mark.parametrize(("lag", "margin"), [(0, 0.2), (1, 0.2), (4, 0.2), (12, 0.3)])
def test_a_known_covariance_is_recovered(path, lag, margin):
    """The variances are near 1. Long lags weigh least in the likelihood, so they are the last to settle."""
    assert abs(at_lag(path[-1], lag) - at_lag(COVARIANCE, lag)).max() < margin


def test_the_exact_likelihood_rises_to_that_of_the_true_covariance(path):
    values = simulate(TILES, seed=0)[1]
    likelihoods = [log_likelihood(covariance, values) for covariance in path]
    assert (np.diff(likelihoods) > 0).all()
    assert likelihoods[-1] > log_likelihood(COVARIANCE, values) - 0.02


def test_what_was_learned_holds_for_fresh_data(path):
    fresh = simulate(TILES, seed=1)[1]
    assert log_likelihood(path[-1], fresh) > log_likelihood(COVARIANCE, fresh) - 0.04


def test_the_prediction_is_that_of_the_solver_and_of_the_dense_closed_form():
    values = simulate(1, seed=2)[1]
    values -= np.nanmean(values)  # the solver takes the mean out
    estimator = started(1)
    for _ in range(8):
        estimator.step(values)
    gaps = np.isnan(values[:, 0])
    predicted = estimator.predict(values)[:, 0]

    model = ModelSettings(rank=0, gamma=NOISE_FLOOR, local=terms_of(estimator))
    config = Config(model=model, solver=SolverSettings(dtype="float64", cg_tol=1e-8, max_cg_steps=500))
    solved = glskf_dist.impute(xr.DataArray(values[:, 0], dims=("sensor", "step")), config)["filled"].to_numpy()
    closed_form = oracle.local_step(values[:, 0].astype(float), dense(estimator), 0.0)
    np.testing.assert_allclose(solved[gaps], closed_form[gaps], atol=1e-3)
    np.testing.assert_allclose(predicted[gaps], closed_form[gaps], atol=0.02)  # it takes a fixed number of steps


@pytest.mark.parametrize("size", [48, 700])
@pytest.mark.parametrize(("far_share", "is_kept"), [(0.002, False), (0.02, True)])
def test_a_far_kernel_is_dropped_only_if_it_holds_little_of_the_area(size, far_share, is_kept):
    atoms = dictionary(Axis("row", size), smooth=True, coupled=False, whole=False)
    shares = np.array([far_share * (kernel.length_scale == 8) for kernel in atoms.kernels])
    shares[0] = 1 - far_share  # the identity, whose area is 1 against about 16
    kept = atoms.without_faint_tail(shares)
    np.testing.assert_allclose(kept, shares if is_kept else np.eye(len(shares))[0])


def test_faint_kernels_stay_if_they_are_short_or_have_no_taper():
    for whole, main in ((False, 8), (True, 2)):
        atoms = dictionary(Axis("row", 40), smooth=True, coupled=False, whole=whole)
        shares = np.array([1 if kernel.length_scale == main else 1e-4 for kernel in atoms.kernels])
        np.testing.assert_allclose(atoms.without_faint_tail(shares), shares)


@pytest.mark.parametrize("share, steps, stays", [(0.1, 60, True), (0.1, 1, False), (0.5, 1, True)])
def test_a_sparse_field_is_solved_on_its_readings_until_that_stalls(share, steps, stays, monkeypatch):
    monkeypatch.setattr(tuning, "MIN_GAP_STEPS", steps)
    monkeypatch.setattr(tuning, "MAX_GAP_STEPS", steps)
    rng = np.random.default_rng(0)
    values = np.where(rng.random((1, 1, 30, 30)) < share, rng.standard_normal((30, 30), dtype=np.float32), np.nan)
    channels = dictionary(Axis("channel", 1), smooth=False, coupled=True, whole=True)
    sides = [dictionary(Axis(name, 30), smooth=True, coupled=False, whole=False) for name in "xy"]
    estimator = CovarianceEstimator([channels, stack_dictionary(1), *sides], seed=0)
    assert isinstance(estimator._system(estimator.spectral(values)[0], values), ReadingSystem) == (share < 0.25)
    estimator.step(values)
    assert estimator.has_short_kernels == stays
