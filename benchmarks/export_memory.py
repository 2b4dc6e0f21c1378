"""Time and peak memory of `glskf export` on a made-up result of a city's size.

The store repeats one chunk of random numbers through hard links, so it takes no time or room to make.
"""

import argparse
import os
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from measuring import glskf

STEPS_A_DAY = 288


def make_store(path: Path, sensors: int, days: int) -> None:
    shape, dims = (sensors, days * STEPS_A_DAY), ("sensor", "time")
    rng = np.random.default_rng(0)
    seen, speeds = rng.random((sensors, STEPS_A_DAY)) < 0.8, rng.normal(90, 10, (sensors, STEPS_A_DAY)).astype("f4")
    speeds = np.where(seen, speeds.round(1), speeds)
    day = {"filled": speeds, "observed": seen, "lower": speeds - ~seen, "upper": speeds + ~seen}
    coords = {"sensor": np.arange(sensors) + 400_000, "time": pd.date_range("2024", periods=shape[1], freq="5min")}
    empty = {name: (dims, da.zeros(shape, dtype=part.dtype, chunks=part.shape)) for name, part in day.items()}
    options = {"zarr_format": 2, "consolidated": False}
    xr.Dataset(empty, coords).to_zarr(path, compute=False, **options)
    first = xr.Dataset({name: (dims, part) for name, part in day.items()})
    first.to_zarr(path, region={"time": slice(STEPS_A_DAY)}, **options)
    for name in day:
        for number in range(1, days):
            os.link(path / name / "0.0", path / name / f"0.{number}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suffix", help="csv, parquet or nc")
    parser.add_argument("--layout", default="long")
    parser.add_argument("--sensors", type=int, default=8600)
    parser.add_argument("--days", type=int, default=365)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        store, output = Path(folder, "result.zarr"), Path(folder, f"out.{arguments.suffix}")
        make_store(store, arguments.sensors, arguments.days)
        usage = glskf("export", store, output, "--layout", arguments.layout)
        print(
            f"{arguments.sensors * arguments.days * STEPS_A_DAY:,} entries: {usage.seconds:.0f} s "
            f"({usage.cpu_seconds:.0f} s of CPU), peak {usage.driver * 1e9 / 2**30:.2f} GiB, "
            f"file {output.stat().st_size / 1e9:.1f} GB"
        )


if __name__ == "__main__":
    main()
