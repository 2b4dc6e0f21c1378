"""PSNR of the automatic model on the airplane, with the mask and the scoring rule of the paper's demo.

python benchmarks/images.py DATA_FOLDER
"""

import sys
import time
from pathlib import Path

import numpy as np
import scipy.io
import xarray as xr
from PIL import Image

import glskf_dist

MARK_DB = 28.2

folder = Path(sys.argv[1], "images")
truth = xr.DataArray(np.asarray(Image.open(folder / "airplane.tiff"), dtype="float32"), dims=("row", "col", "channel"))
start = time.perf_counter()
filled = glskf_dist.impute(truth.where(scipy.io.loadmat(folder / "img512_90RM.mat")["Omega"] > 0))["filled"]
peak = float(truth.max())
quality = float((10 * np.log10(peak**2 / ((filled.clip(0, peak) - truth) ** 2).mean(["row", "col"]))).mean())
print(f"{quality:.2f} dB in {time.perf_counter() - start:.0f} s")
sys.exit(quality < MARK_DB)
