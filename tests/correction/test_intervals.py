"""The default's intervals and draws, against the hidden truth of simulated data."""

import json

import numpy as np
import pytest
import xarray as xr
from series import counts, coverage, hours, labelled, runs, smooth_noise

import glskf_dist

SHAPE = (24, 24 * 40)


def temperatures():
    """Spells of days and of hours that nearby sites share, and each site's own noise."""
    rng = np.random.default_rng(2)
    spells = 2 * smooth_noise(SHAPE, (1.5, 20)) + smooth_noise(SHAPE, (0.7, 3), seed=1)
    data = labelled(spells + 0.3 * rng.standard_normal(SHAPE), hours(40))
    return data.assign_coords(site=np.arange(SHAPE[0]))


TRUTH = temperatures()
KINDS = {
    "dead sensors": np.broadcast_to(np.isin(np.arange(SHAPE[0]), [4, 11, 19])[:, None], SHAPE),
    "lost steps": np.broadcast_to(runs(SHAPE[1:], 2, 0.06), SHAPE),
    "long outages": runs(SHAPE, 48, 0.12),
    "scattered": runs(SHAPE, 1, 0.1),
}
GAPS = np.any(list(KINDS.values()), axis=0)
ROAD = {"site": np.eye(SHAPE[0], k=1) + np.eye(SHAPE[0], k=-1)}


def only(kind):
    return KINDS[kind] & (np.sum(list(KINDS.values()), axis=0) == 1)


@pytest.fixture(scope="module")
def result():
    return glskf_dist.impute(TRUTH.where(~GAPS), {"fill": {"draws": 20}}, graphs=ROAD)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_gap_is_covered_among_the_others(result, kind):
    # Three dead sensors are too few to measure a coverage closely.
    assert 0.8 < coverage(result, TRUTH, only(kind)) < (0.995 if kind == "dead sensors" else 0.97)


def test_clouds_are_covered():
    shape = (8, 40, 44)
    field = smooth_noise(shape, (0, 5, 5)) + 0.3 * smooth_noise(shape, (0, 1, 1), seed=1)
    truth = xr.DataArray(field, dims=("scene", "y", "x"))
    clouds = smooth_noise(shape, (0, 3, 3), seed=2) > 0.6
    assert 0.83 < coverage(glskf_dist.impute(truth.where(~clouds)), truth, clouds) < 0.96


@pytest.mark.parametrize("sign", [1, -1])
def test_intervals_are_lopsided_where_the_errors_are(sign):
    shape = (10, 24 * 30)
    noise = np.random.default_rng(1).gamma(2, size=shape)
    truth = labelled(smooth_noise(shape, (1, 20)) + sign * noise, hours(30))
    gaps = runs(shape, 1, 0.3)
    result = glskf_dist.impute(truth.where(~gaps))
    below, above = (abs(result[side] - result["filled"]).to_numpy()[gaps].mean() for side in ("lower", "upper"))
    assert (above / below) ** sign > 1.25
    for missed in (truth < result["lower"], truth > result["upper"]):
        assert missed.to_numpy()[gaps].mean() == pytest.approx(0.05, abs=0.03)


def test_intervals_keep_widening_towards_the_middle_of_a_gap():
    truth = xr.DataArray(np.random.default_rng(0).standard_normal((30, 900)).cumsum(axis=1), dims=("series", "step"))
    gaps = np.zeros(truth.shape, bool)
    for row, start in enumerate(np.random.default_rng(1).integers(5, 380, 30)):
        gaps[row, start : start + 61] = gaps[row, start + 440 : start + 501] = True
    result = glskf_dist.impute(truth.where(~gaps))
    widths = (result["upper"] - result["lower"]).to_numpy()[gaps].reshape(-1, 61).mean(axis=0)
    assert widths[0] < widths[3] < widths[11] < widths[30]
    assert widths[30] > 1.5 * widths[0]
    # Between two readings, a random walk is a Brownian bridge.
    assert widths[30] == pytest.approx(2 * 1.645 * np.sqrt(62 / 4), rel=0.25)


def test_draws_keep_the_readings_and_scatter_around_the_fill(result):
    draws = result["draws"].to_numpy()
    assert result["draws"].dims == ("draw", "site", "time")
    np.testing.assert_array_equal(draws[:, ~GAPS], np.broadcast_to(TRUTH.to_numpy()[~GAPS], (20, (~GAPS).sum())))
    departures = (draws - result["filled"].to_numpy())[:, GAPS]
    assert departures.mean(axis=0).std() < 1.5 * departures.std() / np.sqrt(20)


@pytest.mark.parametrize("kind", KINDS)
def test_draws_depart_from_the_fill_as_the_truth_does(result, kind):
    drawn, true = ((array - result["filled"]).to_numpy() for array in (result["draws"], TRUTH))
    where = only(kind)
    assert drawn[:, where].std() / true[where].std() == pytest.approx(1, abs=0.3)


def test_draws_have_the_errors_correlation_in_time(result):
    pairs = only("long outages")[:, 2:] & only("long outages")[:, :-2]

    def correlation(array):
        errors = (array - result["filled"]).to_numpy()
        return np.corrcoef(errors[..., 2:][..., pairs].ravel(), errors[..., :-2][..., pairs].ravel())[0, 1]

    assert correlation(TRUTH) > 0.4
    assert correlation(result["draws"]) == pytest.approx(correlation(TRUTH), abs=0.15)


def test_the_settings_of_a_result_give_its_draws_again(result):
    settings = json.loads(result.attrs["settings"])
    settings["fill"]["draws"] = 2
    again = glskf_dist.impute(TRUTH.where(~GAPS), settings, graphs=ROAD)
    xr.testing.assert_allclose(again["draws"], result["draws"][:2], atol=0.01)


def test_draws_of_counts_are_never_negative_and_hold_the_totals_of_lost_days():
    truth = counts(hours(56), sites=8)
    gaps = runs(truth.shape, 24, 0.25)
    draws = glskf_dist.impute(truth.where(~gaps), {"fill": {"draws": 39}})["draws"].to_numpy()
    assert draws.min() >= 0
    drawn = np.sort(draws[:, gaps].reshape(39, -1, 24).sum(axis=-1), axis=0)
    true = truth.to_numpy()[gaps].reshape(-1, 24).sum(axis=-1)
    # One more draw would fall between the second and the last but one of 39 with a chance of 90%.
    assert 0.8 < ((drawn[1] <= true) & (true <= drawn[-2])).mean() < 0.98
