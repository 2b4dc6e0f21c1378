"""The data sets, and the gaps that the paper cuts in them."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io
import xarray as xr
from PIL import Image

SEED = 1
PATCH = (16, 16, 2)
STRIPE_WIDTH = 2
IMAGES = {
    "barbara": "barbara.bmp",
    "baboon": "baboon.bmp",
    "house256": "house256.bmp",
    "peppers": "peppers.bmp",
    "sailboat": "sailboat.tiff",
    "house512": "house512.tiff",
    "airplane": "airplane.tiff",
}
VIDEOS = ("foreman", "carphone")
ROADS = ("seattle", "la")


@dataclass(frozen=True)
class Case:
    task: str
    data: str
    pattern: str
    rate: float | None = None  # the share that is kept: the paper's sampling rate

    @property
    def name(self) -> str:
        return f"{self.data}-{self.pattern}" + (f"-{self.rate}" if self.rate else "")


def _cases(task: str, data: tuple[str, ...], **patterns: tuple[float | None, ...]) -> list[Case]:
    return [Case(task, name, pattern, rate) for name in data for pattern, rates in patterns.items() for rate in rates]


RATES, FIXED = (0.2, 0.1, 0.05), (None,)
DEMO = Case("images", "airplane", "demo")
CASES = [
    *_cases("traffic", ROADS, random=(0.7, 0.3, 0.1), fibre=(0.7, 0.5)),
    *_cases("images", tuple(IMAGES), random=RATES, text=FIXED, stripes=FIXED, demosaic=FIXED),
    DEMO,
    *_cases("video", VIDEOS, random=RATES),
    *_cases("mri", ("colin27",), random=(*RATES, 0.01), patch=(0.2, 0.1)),
    *_cases("sensitivity", ("seattle",), random=(0.3,), fibre=(0.7,)),
    *_cases("sensitivity", ("house256",), random=(0.1,), text=FIXED),
]


@cache
def load(folder: Path, data: str) -> tuple[xr.DataArray, dict[str, np.ndarray]]:
    """The complete values and their graphs. Pixels stay bytes, so all data sets together take under 100 MB."""
    if data == "seattle":
        speeds = scipy.io.loadmat(folder / "traffic/sedata_amonth_matrix.mat")["data_matrix"]
        return _road(speeds, "2015-01-01", "1h", scipy.io.loadmat(folder / "traffic/seattle_adj.mat")["A"])
    if data == "la":
        speeds = pd.read_csv(folder / "traffic/los_speed.csv").to_numpy().T
        return _road(speeds, "2012-03-01", "5min", np.loadtxt(folder / "traffic/los_adj.csv", delimiter=","))
    if data in IMAGES:
        with Image.open(folder / "images" / IMAGES[data]) as image:
            return xr.DataArray(np.asarray(image.convert("RGB")), dims=("row", "col", "channel")), {}
    if data in VIDEOS:
        with np.load(folder / f"volumes/{data}.npz") as archive:
            return xr.DataArray(archive["video"], dims=("row", "col", "channel", "frame")), {}
    import nibabel

    volume = np.ascontiguousarray(nibabel.load(folder / f"volumes/{data}.nii.gz").dataobj, dtype="float32")
    return xr.DataArray(volume / volume.max(), dims=("row", "col", "slice")), {}


def _road(speeds: np.ndarray, start: str, step: str, graph: np.ndarray) -> tuple[xr.DataArray, dict[str, np.ndarray]]:
    time = pd.date_range(start, periods=speeds.shape[1], freq=step)
    return xr.DataArray(speeds, dims=("sensor", "time"), coords={"time": time}), {"sensor": (graph + graph.T) / 2}


def observed(folder: Path, case: Case, truth: xr.DataArray) -> np.ndarray:
    """True where the methods see the value."""
    shape, rng = truth.shape, np.random.default_rng(SEED)
    match case.pattern:
        case "random":
            return rng.random(shape) < case.rate
        case "fibre":
            day = pd.factorize(truth.indexes["time"].date)[0]
            return (rng.random((shape[0], day.max() + 1)) < case.rate)[:, day]
        case "patch":
            patches = [np.arange(length) // side for length, side in zip(shape, PATCH, strict=True)]
            return (rng.random([patch[-1] + 1 for patch in patches]) < case.rate)[np.ix_(*patches)]
        case "text":
            with Image.open(folder / "images/text_mask.png") as text:
                kept = np.asarray(text.convert("L").resize(shape[1::-1], Image.Resampling.NEAREST)) >= 128
        case "stripes":  # a tenth of the rows and a tenth of the columns
            bands = [np.arange(length) // STRIPE_WIDTH for length in shape[:2]]
            kept = np.outer(*(rng.permutation(band[-1] + 1)[band] >= (band[-1] + 1) / 10 for band in bands))
        case "demosaic":  # Bayer's RGGB
            return np.add.outer(np.arange(shape[0]) % 2, np.arange(shape[1]) % 2)[..., None] == np.arange(3)
        case _:
            return scipy.io.loadmat(folder / "images/img512_90RM.mat")["Omega"] > 0
    return np.broadcast_to(kept[..., None], shape)
