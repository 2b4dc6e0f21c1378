"""A small simulated archive, and ways to write and read it, for the tests of tables."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from glskf_dist.io.ingest import ingest

IDS = ["007", "012", "Süd"]
TIMES = pd.date_range("2024-03-12", periods=48, freq="h", unit="ns")
WIDE = pd.DataFrame(np.random.default_rng(0).normal(900, 600, (48, 3)).round(2), TIMES.rename("time"), IDS)
WIDE.iloc[[3, 20], [1, 2]] = np.nan
LONG = WIDE.reset_index().melt("time", var_name="sensor", value_name="flow").dropna()[["sensor", "time", "flow"]]
FRAMES = {"long": LONG, "wide": WIDE.reset_index()}


def counts(start, periods, step, sensors=("A", "B")):
    times = pd.date_range(start, periods=periods, freq=step, unit="ns", name="time")
    random = np.random.default_rng(periods)
    return pd.DataFrame({sensor: random.poisson(200, periods) for sensor in sensors}, times)


def csv(frame, **options):
    return frame.to_csv(index=False, **{"lineterminator": "\n"} | options)


def read(content, name="in.csv", **options):
    """Ingest text, bytes, a frame or existing files in the current folder."""
    if isinstance(content, pd.DataFrame):
        content = csv(content)
    if isinstance(content, str | bytes):
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
        content = name
    ingest(content, "out.zarr", overwrite=True, **options)
    with xr.open_zarr("out.zarr", consolidated=False) as store:
        (data,) = store.load().data_vars.values()
    return data


def assert_holds(data, wide=WIDE):
    assert data.dims == ("sensor", "time")
    assert data["sensor"].values.tolist() == list(wide.columns)
    np.testing.assert_array_equal(data["time"], wide.index)
    np.testing.assert_array_equal(data, wide.to_numpy().T)


def with_line(text, number, line):
    """`text` with `line` put in as line `number`."""
    lines = io.StringIO(text).readlines()
    return "".join([*lines[: number - 1], line + "\n", *lines[number - 1 :]])


def advice(refusal):
    """The options that a refusal spells out first, as a user would copy them."""
    first = re.split(r", (?:or else|unless|and if)| or (?=--)", str(refusal).rpartition("pass ")[2])[0]
    options = {}
    for name, value in re.findall(r'--([a-z-]+) "([^"]*)"', first):
        options.setdefault(name.replace("-", "_"), []).append(value)
    return options
