"""A one-day update of a simulated 90-day archive, beside a refit of all 91 days.

python benchmarks/nightly.py FOLDER [SENSORS]

Both are whole commands on one core, start-up included.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from measuring import glskf

from glskf_dist.io.city import STEPS_A_DAY, City, simulated_speeds
from glskf_dist.io.stores import open_dataset, write_dataset

DAYS = 90


def main(folder: Path, sensors: int) -> bool:
    city, last = City(sensors, seed=0), np.s_[:, DAYS * STEPS_A_DAY :]
    gappy = simulated_speeds(city, DAYS + 1, gappy=True).compute()
    for name, part in (("all", gappy), ("past", gappy[:, : DAYS * STEPS_A_DAY]), ("day", gappy[last])):
        write_dataset(part.to_dataset(), folder / f"{name}.zarr")
    city.edges().to_csv(folder / "edges.csv", index=False)
    graph = ["--graph", f"sensor={folder / 'edges.csv'}"]
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    glskf("impute", folder / "past.zarr", folder / "updated.zarr", *graph)
    update = glskf("update", folder / "updated.zarr", folder / "day.zarr")
    refit = glskf("impute", folder / "all.zarr", folder / "refit.zarr", *graph)
    gaps, errors = gappy[last].isnull().to_numpy(), []
    for name in ("updated", "refit"):
        filled = open_dataset(folder / f"{name}.zarr")["filled"][last].to_numpy()
        errors.append(float(np.sqrt(np.mean((filled - city.speeds(DAYS))[gaps] ** 2))))
    cost, error = update.seconds / refit.seconds, errors[0] / errors[1]
    print(f"update {update}\nrefit {refit}\ntime of the update over that of the refit: {cost:.3f} (at most 0.1)")
    print(f"RMSE on the new day {errors[0]:.4f}, refit {errors[1]:.4f}: {error:.3f} (at most 1.03)")
    return cost <= 0.1 and error <= 1.03


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=sys.argv[1]) as name:
        sys.exit(not main(Path(name), int(sys.argv[2]) if sys.argv[2:] else 300))
