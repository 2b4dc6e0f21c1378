import json

import numpy as np
import pytest
import scipy.ndimage
import xarray as xr
from examples import city, field, rmse

import glskf_dist
from glskf_dist import InputError
from glskf_dist.automatic import structure, tuning
from glskf_dist.correction.training import gap_clusters, wins
from glskf_dist.pipeline import choose, evaluation, learning
from glskf_dist.pipeline.run import impute_in_memory

TRUTH, GAPPY, GRAPHS = city(sensors=20, days=10)


@pytest.fixture(scope="module")
def result():
    return glskf_dist.impute(GAPPY, graphs=GRAPHS)


def linear(gappy, dim="time"):
    return gappy.interpolate_na(dim, use_coordinate=False).fillna(gappy.mean())


def test_beats_linear_interpolation_and_covers(result):
    assert rmse(result["filled"], TRUTH, GAPPY) < 0.6 * rmse(linear(GAPPY), TRUTH, GAPPY)
    inside = (result["lower"] <= TRUTH) & (result["upper"] >= TRUTH)
    assert 0.85 < inside.where(GAPPY.isnull()).mean() < 0.95
    assert ((result["lower"] <= result["filled"]) & (result["filled"] <= result["upper"])).all()
    assert (result["upper"] == result["lower"]).equals(result["observed"])


def test_hidden_values_cannot_change_a_result(monkeypatch):
    seen = []

    def spy(*arguments, **options):
        seen.append(impute_in_memory(*arguments, **options).compute())
        return seen[-1]

    monkeypatch.setattr(evaluation, "impute_in_memory", spy)
    small = TRUTH[:6]
    mask = small.copy(data=np.random.default_rng(0).random(small.shape) < 0.3)
    honest, poisoned = (glskf_dist.evaluate(data, pattern=mask) for data in (small, small.where(~mask, 1e6)))
    xr.testing.assert_identical(*seen)
    assert poisoned.loc["glskf", "mae"] > 1e4 * honest.loc["glskf", "mae"]


def test_a_seed_repeats_a_result(result):
    xr.testing.assert_identical(glskf_dist.impute(GAPPY, {"solver": {"seed": 0}}, graphs=GRAPHS), result)
    assert not glskf_dist.impute(GAPPY, {"solver": {"seed": 1}}, graphs=GRAPHS)["filled"].equals(result["filled"])


def test_a_change_of_scale_changes_the_result_likewise(result):
    other = glskf_dist.impute(GAPPY.astype(float) * 0.6214, graphs=GRAPHS) / 0.6214
    # A rounding moves the learned weights by some thousandths. Another seed moves a fill several times as far.
    assert abs(other["filled"] - result["filled"]).max() < 2e-2 * GAPPY.std()
    for bound in ("lower", "upper"):
        assert abs(other[bound] - result[bound]).where(GAPPY.isnull()).mean() < 2e-2 * GAPPY.std()


def test_a_change_of_origin_changes_the_uncorrected_fill_likewise():
    """The network is told how far a fill lies above zero, so it may differ."""
    plain = {"search": {"correct": False}}
    one, other = (glskf_dist.impute(data, plain)["filled"] for data in (GAPPY, 1800 * GAPPY.astype(float) - 3e5))
    assert abs((other + 3e5) / 1800 - one).max() < 2e-2 * GAPPY.std()


def test_a_change_of_sign_matters_no_more_than_another_seed(result):
    """The search adds simulated errors to the data, and those keep their sign."""
    other = -glskf_dist.impute(-GAPPY, graphs=GRAPHS)[["filled", "lower", "upper"]]
    assert rmse(other["filled"], TRUTH, GAPPY) == pytest.approx(rmse(result["filled"], TRUTH, GAPPY), rel=0.03)
    widths = [float(abs(each["upper"] - each["lower"]).mean()) for each in (other, result)]
    assert widths[0] == pytest.approx(widths[1], rel=0.1)


def test_saved_settings_run_again_with_no_search(result, monkeypatch):
    monkeypatch.delattr(choose, "learn_model")
    settings = json.loads(result.attrs["settings"])
    xr.testing.assert_identical(glskf_dist.impute(GAPPY, settings, graphs=GRAPHS), result)
    with pytest.raises(InputError, match="another order"):
        glskf_dist.impute(GAPPY[::-1], settings, graphs=GRAPHS)


def test_given_settings_are_kept():
    factors = {"time_of_day": {"kind": "exponential", "weight": 1.0, "length_scale": 7.0}}
    given = {"rank": 3, "rho": 40.0, "gamma": 0.5}
    result = glskf_dist.impute(GAPPY, {"model": {"automatic": True, "factors": factors, **given}})
    model = json.loads(result.attrs["settings"])["model"]
    assert given.items() <= model.items()
    assert model["factors"]["time_of_day"] == factors["time_of_day"]
    assert rmse(result["filled"], TRUTH, GAPPY) < 0.7 * rmse(linear(GAPPY), TRUTH, GAPPY)


def test_intervals_widen_deep_inside_a_long_gap():
    rng = np.random.default_rng(0)
    gappy = xr.DataArray(rng.standard_normal((30, 200)).cumsum(axis=1), dims=("series", "step"))
    for row, start in enumerate(rng.integers(5, 160, 30)):
        gappy[row, start : start + 21] = np.nan
    result = glskf_dist.impute(gappy)
    widths = (result["upper"] - result["lower"]).values[gappy.isnull()].reshape(30, 21)
    assert (widths[:, 10] > 1.3 * widths[:, [0, -1]].mean(axis=1)).mean() > 0.9


@pytest.mark.parametrize("through", ["graph", "places"])
def test_sensors_with_no_readings_are_filled_from_their_neighbours(through):
    order = np.random.default_rng(0).permutation(20)
    dark = GAPPY.where(~GAPPY["sensor"].isin([4, 11, 16]))[order]
    blind = dark.drop_vars(["latitude", "longitude"])
    informed = glskf_dist.impute(blind, graphs=GRAPHS) if through == "graph" else glskf_dist.impute(dark)
    errors = [
        rmse(*(array.sel(sensor=[4, 11, 16]) for array in (result["filled"], TRUTH, dark)))
        for result in (informed, glskf_dist.impute(blind))
    ]
    assert errors[0] < 0.9 * errors[1]


def test_ordered_modes_are_told_from_unordered_ones_by_the_data(monkeypatch):
    found, find = [], learning.find_structure
    monkeypatch.setattr(learning, "find_structure", lambda *arguments: found.append(find(*arguments)) or found[-1])
    gappy = field((20, 24, 30))[1]
    glskf_dist.fit(gappy.isel(b=np.random.default_rng(0).permutation(24)))
    assert found == [structure.Structure(smooth=(0, 2), coupled=1)]


def test_the_search_sees_no_more_of_a_long_archive_than_of_a_short_one(monkeypatch):
    sizes, search = [], learning.search
    monkeypatch.setattr(learning, "search", lambda *given: sizes.append(given[0].values.size) or search(*given))
    for days in (60, 240):
        truth, gappy, graphs = city(sensors=10, days=days, every=12)
        result = glskf_dist.impute(gappy, {"search": {"sample_size": 8000}}, graphs=graphs)
        assert rmse(result["filled"], truth, gappy) < 0.6 * rmse(linear(gappy), truth, gappy)
    assert 4000 < sizes[1] <= sizes[0] <= 8000


def test_field_larger_than_the_sample():
    truth, gappy = field((90, 100, 3), missing=0.7)
    result = glskf_dist.impute(gappy, {"search": {"sample_size": 12_000}})
    assert rmse(result["filled"], truth, gappy) < 0.09


def test_many_sensors_are_learned_in_groups():
    truth, gappy, graphs = city(sensors=700, days=4, every=24)
    order = np.random.default_rng(0).permutation(700)
    result = glskf_dist.impute(gappy[order], graphs=graphs).sortby("sensor")
    assert rmse(result["filled"], truth, gappy) < 0.45 * rmse(linear(gappy), truth, gappy)
    assert "groups" in json.loads(result.attrs["settings"])["model"]["local"][0]["modes"]["sensor"]["covariance"]


@pytest.mark.parametrize("patches", [1, 16])
def test_a_richer_model_of_a_field_must_win_under_many_patches(patches):
    held = np.zeros((1, 2 * patches, 10, 600), dtype=bool)
    held[:, ::2] = True
    clusters, rival = gap_clusters(held[0], np.zeros((1, 1, 1), bool)), np.ones(held.sum())
    assert wins(0.9 * rival, rival, clusters) == (patches > 1)


def test_a_sparse_volume_is_learned_with_enough_steps(monkeypatch):
    rng = np.random.default_rng(0)
    truth = xr.DataArray(scipy.ndimage.gaussian_filter(rng.standard_normal((28, 30, 32)), 2.5), dims=list("abc"))
    gappy = truth.where(rng.random(truth.shape) < 0.04)
    error = rmse(glskf_dist.impute(gappy)["filled"], truth, gappy)
    monkeypatch.setattr(tuning, "MAX_GAP_STEPS", tuning.MIN_GAP_STEPS)
    assert error < 0.97 * rmse(glskf_dist.impute(gappy)["filled"], truth, gappy)


@pytest.mark.parametrize("warmup, is_kept", [(8, True), (0, False)])
def test_the_cp_part_stays_as_the_warm_up_leaves_it(warmup, is_kept):
    model = glskf_dist.fit(field((30, 40))[1], {"model": {"rank": 2, "automatic": True}, "solver": {"warmup": warmup}})
    assert model.converged and model.config.model.correction
    assert ((model.history["stage"] == "joint").sum() == 1) == is_kept
