"""Sea temperature under clouds: the automatic model beside interpolation in time and in space.

    python benchmarks/sea_surface.py DATA

Each of the three clearest days is covered with the clouds of one of the three cloudiest.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
import scipy.interpolate
import xarray as xr
from public_data import located

import glskf_dist


def in_time(series, days, fallback):
    known = ~np.isnan(series)
    return np.interp(days, days[known], series[known]) if known.any() else np.full(len(series), fallback)


def in_space(frame):
    known, everywhere = np.argwhere(~np.isnan(frame)), tuple(np.indices(frame.shape))
    linear, nearest = (
        scipy.interpolate.griddata(known, frame[tuple(known.T)], everywhere, method) for method in ("linear", "nearest")
    )
    return np.where(np.isnan(linear), nearest, linear)


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("data", metavar="DATA", type=Path, help="the folder that fetch.py filled")
dataset = xr.load_dataset(located(parser.parse_args().data, "geo/alboranSST_small.nc"))
truth, sea = dataset["SST"].where(dataset["SST"] < 1000), dataset["mask"] == 1
by_clarity, gappy = np.argsort(truth.count(["lat", "lon"]).values), truth.copy()
for clear, cloudy in zip(by_clarity[-3:], by_clarity[:3], strict=True):
    gappy.values[clear][np.isnan(truth.values[cloudy]) & sea.values] = np.nan
hidden = (gappy.isnull() & truth.notnull()).values

start = time.perf_counter()
result = glskf_dist.impute(gappy, glskf_dist.Config.from_dict({"fill": {"where": sea}}))
print(f"{hidden.sum()} of {int(truth.count())} values hidden; filled in {time.perf_counter() - start:.0f} s")
fills = {
    "glskf": result["filled"].values,
    "linear in time": np.apply_along_axis(
        in_time, 0, gappy.values, gappy["time"].values.astype(float), float(gappy.mean())
    ),
    "linear in space": np.array([in_space(frame) for frame in gappy.values]),
}
errors = {name: np.sqrt(np.mean((fill - truth.values)[hidden] ** 2)) for name, fill in fills.items()}
for name, error in errors.items():
    print(f"{name:16} RMSE {error:.3f}")
covered = ((result["lower"] <= truth) & (truth <= result["upper"])).values[hidden].mean()
sea_only = bool((result["filled"].notnull() == (sea | gappy.notnull())).all())
print(f"coverage {covered:.1%}; filled on all the sea and on no land: {sea_only}")
sys.exit(not (sea_only and min(errors, key=errors.get) == "glskf"))
