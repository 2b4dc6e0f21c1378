"""Simulated series in different units, and quantities that cannot be negative."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from examples import traffic
from series import counts, error, hours, labelled, runs, smooth_noise, weather

import glskf_dist


@pytest.mark.parametrize("truth", [weather(hours(10), sites=8), counts(hours(28), sites=8)], ids=["weather", "counts"])
def test_a_sensor_in_other_units_hurts_no_other_and_not_itself(truth):
    gaps = runs(truth.shape, 1, 0.15) | runs(truth.shape, 8, 0.1)
    factors = np.where(np.arange(8) == 3, 1000, 1)[:, None]
    alike, mixed = (glskf_dist.impute(truth.where(~gaps) * factor)["filled"] / factor for factor in (1, factors))
    for sites, margin in ((factors == 1, 1.05), (factors > 1, 1.15)):
        assert error(mixed, truth, gaps & sites) < margin * error(alike, truth, gaps & sites)


def test_stacked_variables_of_different_units_are_each_filled_about_as_well_as_alone():
    time = pd.date_range("2000", periods=200)
    units = {"tas": (280, 5), "huss": (0.008, 0.002), "ps": (1e5, 800)}
    fields = {
        name: labelled(mean + scale * smooth_noise((5, 200), (0, 3), seed), time)
        for seed, (name, (mean, scale)) in enumerate(units.items())
    }
    truth = xr.Dataset(fields).to_dataarray()
    gappy = truth.where(~runs(truth.shape, 1, 0.2))
    stacked = glskf_dist.impute(gappy)["filled"]
    for name, field in fields.items():
        own = gappy.sel(variable=name, drop=True)
        alone = error(glskf_dist.impute(own)["filled"], field, own.isnull())
        assert error(stacked.sel(variable=name), field, own.isnull()) < 1.25 * alone


def test_unnamed_channels_of_different_scale_are_filled_within_their_own_range():
    channels = traffic(sensors=6, days=4)[0].to_dataarray().transpose("time", "sensor", "variable")
    truth = xr.DataArray(channels.to_numpy(), dims=("time", "sensor", "feature"))
    gaps = runs(truth.shape[:2], 1, 0.12)
    gappy = truth.where(~gaps[..., None])
    filled = glskf_dist.impute(gappy)["filled"]
    for feature in range(3):
        together, true, own = (array[..., feature] for array in (filled, truth, gappy))
        assert together.min() >= 0 and together.max() < 1.1 * true.max()
        assert error(together, true, gaps) < 1.2 * error(glskf_dist.impute(own)["filled"], true, gaps)


def rain(sites=40, days=1460):
    near = np.exp(-abs(np.subtract.outer(np.arange(sites), np.arange(sites))) / 4)
    latent = np.linalg.cholesky(near) @ np.random.default_rng(0).standard_normal((sites, days))
    return labelled(8 * np.maximum(latent - 0.5, 0) ** 2, pd.date_range("2001", periods=days))


RAIN = rain()
LOST = runs(RAIN.shape, 5, 0.2)


@pytest.fixture(scope="module")
def rain_settings():
    return glskf_dist.fit(RAIN.where(~LOST)).config.to_dict()


@pytest.mark.parametrize("fill", [{}, {"min": 0}], ids=["default", "min 0"])
def test_rain_is_never_negative_and_keeps_its_total(rain_settings, fill):
    result = glskf_dist.impute(RAIN.where(~LOST), rain_settings | {"fill": fill})
    assert result["filled"].min() >= 0 and result["lower"].min() >= 0
    filled, true = result["filled"].to_numpy()[LOST], RAIN.to_numpy()[LOST]
    assert filled.sum() / true.sum() == pytest.approx(1, abs=0.08)


def test_rain_keeps_its_share_of_wet_days(rain_settings):
    filled = glskf_dist.impute(RAIN.where(~LOST), rain_settings)["filled"]
    assert (filled > 0.1).to_numpy()[LOST].mean() == pytest.approx((RAIN > 0.1).to_numpy()[LOST].mean(), rel=0.3)


def test_a_negative_minimum_lifts_the_floor(rain_settings):
    result = glskf_dist.impute(RAIN.where(~LOST), rain_settings | {"fill": {"min": -0.5}})
    assert result["lower"].min() == -0.5


def test_counts_are_never_negative_and_keep_their_total():
    truth = counts(hours(42))
    gaps = runs(truth.shape, 24, 0.25)
    result = glskf_dist.impute(truth.where(~gaps))
    assert result["filled"].min() >= 0 and result["lower"].min() >= 0
    assert result["filled"].to_numpy()[gaps].sum() / truth.to_numpy()[gaps].sum() == pytest.approx(1, abs=0.02)


def test_each_variable_has_a_floor_of_its_own():
    time = hours(10)
    truth = xr.Dataset({"temperature": weather(time), "wind": np.maximum(weather(time, seed=5), 0)})
    gaps = runs((6, len(time)), 4, 0.25)
    result = glskf_dist.impute(truth.where(labelled(~gaps, time)))
    assert result["wind"].min() == result["wind_lower"].min() == 0
    assert (result["temperature"].to_numpy()[gaps] < 0).mean() > 0.3


def test_a_negative_minimum_for_one_variable_leaves_the_floor_of_the_other():
    time = hours(6)
    truth = np.maximum(xr.Dataset({"wind": weather(time), "flow": weather(time, seed=5)}), 0)
    result = glskf_dist.impute(truth.where(labelled(~runs((6, 144), 4, 0.25), time)), {"fill": {"min": {"flow": -9}}})
    assert result["flow_lower"].min() < 0 == result["wind_lower"].min()
