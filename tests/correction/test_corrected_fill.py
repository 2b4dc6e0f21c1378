"""The correction in a whole run, on simulated roads that are either free or jammed."""

import json

import numpy as np
import pytest
import xarray as xr
from series import error, hours, labelled, runs, smooth_noise

import glskf_dist
from glskf_dist import InputError, Model
from glskf_dist.correction import applying

SHAPE = (12, 24 * 50)
JAMMED = 1 / (1 + np.exp(-8 * (smooth_noise(SHAPE, (1, 5)) - 0.8)))
TRUTH = labelled(100 - 70 * JAMMED + np.random.default_rng(1).standard_normal(SHAPE), hours(50))
GAPS = runs(SHAPE, 1, 0.2) | runs(SHAPE, 4, 0.15) | runs(SHAPE, 150, 0.02)
GAPPY = TRUTH.where(~GAPS)
ESTIMATES = ["filled", "lower", "upper", "global_part", "local_part"]


@pytest.fixture(scope="module")
def result():
    return glskf_dist.impute(GAPPY)


@pytest.fixture
def settings(result):
    return json.loads(result.attrs["settings"])


def absolute_error(result):
    return float(abs(result["filled"] - TRUTH).to_numpy()[GAPS].mean())


def assert_same_estimates(one, other, share):
    xr.testing.assert_allclose(one[ESTIMATES].compute(), other[ESTIMATES], rtol=0, atol=share * float(TRUTH.std()))


def test_it_wins_where_the_data_is_not_gaussian_and_can_be_turned_off(result, settings):
    plain = glskf_dist.impute(GAPPY, {"search": {"correct": False}})
    assert settings["model"]["correction"]["weight"] > 0
    assert json.loads(plain.attrs["settings"])["model"]["correction"]["weight"] == 0
    assert absolute_error(result) < 0.95 * absolute_error(plain)
    assert (plain["lower"] < plain["upper"]).to_numpy()[GAPS].all()


def test_it_does_no_harm_where_the_data_is_gaussian():
    truth = labelled(smooth_noise(SHAPE, (1, 3)) + 0.3 * np.random.default_rng(1).standard_normal(SHAPE), hours(50))
    default, plain = (glskf_dist.impute(truth.where(~GAPS), {"search": {"correct": flag}}) for flag in (True, False))
    assert error(default["filled"], truth, GAPS) < 1.01 * error(plain["filled"], truth, GAPS)


@pytest.mark.parametrize("seed", [1, 2, 4])
def test_it_is_not_used_under_wide_clouds_on_a_gaussian_field(seed):
    """The folds hide the same places again, so a network can learn them by heart. That must not count as a win."""
    shape = (6, 60, 96)
    truth = smooth_noise(shape, (0, 10, 10), seed) + 0.4 * smooth_noise(shape, (0, 2, 2), seed + 50)
    truth += 0.05 * smooth_noise(shape, 0, seed + 99)
    clouds = smooth_noise(shape, (0, 10, 10), seed + 7) > 0.3
    result = glskf_dist.impute(xr.DataArray(np.where(clouds, np.nan, truth), dims=("day", "y", "x")))
    assert json.loads(result.attrs["settings"])["model"]["correction"]["weight"] == 0


def test_it_does_not_bias_the_total(result):
    assert result["filled"].to_numpy()[GAPS].sum() / TRUTH.to_numpy()[GAPS].sum() == pytest.approx(1, abs=0.015)


def test_the_two_parts_add_up_to_the_fill_before_the_users_bounds(result, settings):
    bounded = glskf_dist.impute(GAPPY, settings | {"fill": {"min": 50, "max": 95}})
    for each in (result, bounded):
        total = (each["global_part"] + each["local_part"]).to_numpy()
        np.testing.assert_allclose(total[GAPS], result["filled"].to_numpy()[GAPS], rtol=1e-6)
    np.testing.assert_array_equal(bounded["filled"].to_numpy()[GAPS], result["filled"].to_numpy()[GAPS].clip(50, 95))


def test_the_blocks_of_the_correction_leave_no_trace(result, settings, monkeypatch):
    blocks, fill = [], applying.Corrector.fill
    monkeypatch.setattr(applying.Corrector, "fill", lambda *given: blocks.append(None) or fill(*given))
    monkeypatch.setattr(applying, "BLOCK_ENTRIES", 1000)
    assert_same_estimates(glskf_dist.impute(GAPPY, settings), result, 1e-4)
    assert len(blocks) > 1


def test_the_tiles_of_the_solver_and_the_chunks_leave_no_trace(result, settings):
    within = "time_in_block" if settings["model"]["frame"].get("block") else "time_of_day"
    settings["solver"]["tiles"] = {"site": 6, within: 100}
    assert_same_estimates(glskf_dist.impute(GAPPY.chunk(site=5, time=170), settings), result, 0.01)


def test_a_saved_model_gives_the_fill_again(result, settings, tmp_path):
    glskf_dist.fit(GAPPY, settings).save(tmp_path / "model.npz")
    assert_same_estimates(glskf_dist.impute(GAPPY, Model.load(tmp_path / "model.npz").config), result, 0)


@pytest.mark.parametrize("change", [{"network": "AAAA"}, {"network": "?"}, {"modes": ["depth"]}, {"quantiles": [1]}])
def test_a_damaged_correction_is_refused(settings, change):
    settings["model"]["correction"] |= change
    with pytest.raises(InputError, match=r"model\.correction"):
        glskf_dist.impute(GAPPY, settings)


def test_workers_learn_and_store_the_same_fill(result, client, tmp_path):
    stored = glskf_dist.impute(GAPPY.chunk(site=5, time=170), client=client, output=tmp_path / "result.zarr")
    assert_same_estimates(stored, result, 0.01)


@pytest.mark.parametrize("share", [0, 0.001, 0.3, 1])
def test_the_runs_of_a_block_hold_each_gap_once_and_none_is_empty_or_too_full(share):
    wanted = np.random.default_rng(0).random((7, 50_001)) < share
    wanted[2:4] = False
    runs_of_gaps = [run.start + np.flatnonzero(wanted.ravel()[run]) for run in applying._runs_of_gaps(wanted)]
    assert all(0 < len(gaps) <= applying.GAPS_AT_ONCE for gaps in runs_of_gaps)
    assert all(len(gaps) > applying.GAPS_AT_ONCE / 2 for gaps in runs_of_gaps[:-1])
    np.testing.assert_array_equal(np.concatenate([[], *runs_of_gaps]), np.flatnonzero(wanted))
