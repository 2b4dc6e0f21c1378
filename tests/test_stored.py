"""What a release stored must open, and mean the same, in every later one. Never regenerate these files."""

import json
from pathlib import Path

import xarray as xr

import glskf_dist

STORED = Path(__file__).with_name("stored")


def test_version_1_result_and_model_still_give_their_fill():
    result, model = xr.load_dataset(STORED / "result-1.nc"), glskf_dist.Model.load(STORED / "model-1.npz")
    gappy = result["filled"].where(result["observed"])
    assert model.converged and model.factors["sensor"].shape == (4, 2)
    for config in (json.loads(result.attrs["settings"]), model.config):
        xr.testing.assert_allclose(glskf_dist.impute(gappy, config), result, atol=0.01 * float(gappy.std()))
