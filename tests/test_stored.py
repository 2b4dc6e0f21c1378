"""What a release stored must open, and mean the same, in every later one. Never regenerate these files."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import glskf_dist

STORED = Path(__file__).with_name("stored")


def test_version_1_result_and_model_still_give_their_fill():
    result, model = xr.load_dataset(STORED / "result-1.nc"), glskf_dist.Model.load(STORED / "model-1.npz")
    gappy = result["filled"].where(result["observed"])
    assert model.converged and model.factors["sensor"].shape == (4, 2)
    for config in (json.loads(result.attrs["settings"]), model.config):
        xr.testing.assert_allclose(glskf_dist.impute(gappy, config), result, atol=0.01 * float(gappy.std()))


@pytest.fixture
def unpacked(tmp_path):
    shutil.unpack_archive(STORED / "result-2-and-checkpoint-1.zip", tmp_path)
    result = xr.load_dataset(tmp_path / "result-2.zarr", engine="zarr")
    return result, result["filled"].where(result["observed"])


def test_version_2_result_still_gives_its_fill_and_takes_an_update(unpacked, tmp_path):
    result, gappy = unpacked
    again = glskf_dist.impute(gappy, json.loads(result.attrs["settings"]))
    xr.testing.assert_allclose(again, result, atol=0.01 * float(gappy.std()))
    day = gappy[:, -8:].assign_coords(time=gappy["time"][-8:] + np.timedelta64(1, "D"))
    assert glskf_dist.update(tmp_path / "result-2.zarr", day)["filled"].count() == 6 * 40


def test_version_1_checkpoint_still_resumes(unpacked, tmp_path, caplog):
    local = [{"modes": {"time": {"kind": "exponential", "length_scale": 2, "taper": 5}}}]
    config = {
        "model": {"rank": 1, "rho": 5, "gamma": 0.3, "local": local},
        "solver": {"tiles": {"sensor": 3}, "warmup": 2},
    }
    gappy = unpacked[1]
    with caplog.at_level("INFO", "glskf_dist"):
        resumed = glskf_dist.impute(gappy, config, output=tmp_path / "resumed.zarr").compute()
    assert "resuming after sweep 4" in caplog.text
    xr.testing.assert_allclose(resumed, glskf_dist.impute(gappy, config), atol=0.01 * float(gappy.std()))
