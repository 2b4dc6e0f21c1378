"""The time of a whole automatic run on the Los Angeles week, over that of one run of the model it chose.

python benchmarks/search_cost.py DATA_FOLDER
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import glskf_dist

MOST = 10

folder = Path(sys.argv[1], "traffic")
speeds = pd.read_csv(folder / "los_speed.csv").to_numpy(dtype="float32").T
graphs = {"sensor": np.loadtxt(folder / "los_adj.csv", delimiter=",")}
truth = xr.DataArray(speeds, {"time": pd.date_range("2012-03-01", periods=2016, freq="5min")}, ("sensor", "time"))
ratios = []
for name, share, run in (("random", 0.3, 1), ("random", 0.7, 1), ("random", 0.9, 1), ("days", 0.3, 288)):
    gappy = truth.where(np.random.default_rng(1).random((207, 2016 // run)).repeat(run, axis=1) < 1 - share)
    start = time.perf_counter()
    settings = glskf_dist.impute(gappy, graphs=graphs).attrs["settings"]
    automatic, config = time.perf_counter() - start, glskf_dist.Config.from_dict(json.loads(settings))
    start = time.perf_counter()
    glskf_dist.fit(gappy, config, graphs=graphs)
    one = time.perf_counter() - start
    ratios.append(automatic / one)
    print(f"{name} {share:.0%}: automatic {automatic:.1f} s, one fit {one:.1f} s, ratio {ratios[-1]:.1f}", flush=True)
sys.exit(max(ratios) > MOST)
