"""The time of `glskf ingest`, beside pyarrow merely streaming a simulated long CSV, or beside an earlier release.

    python benchmarks/ingest.py [--rows 50000000] [--order time sensor random]
    python benchmarks/ingest.py --earlier FOLDER --exports FOLDER [--rows 2000000]

With --earlier, both versions ingest each file or folder among the exports, and then the simulated CSV. The exit status
is 1 if they read different values, or if this version is slower.
"""

import argparse
import compileall
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import xarray as xr
from markdown_table import print_header, print_row

MAX_RATIO, MAX_BYTES = 4, 2e9
SENSORS, BATCH = 2000, 10**6
STREAM = "import sys, pyarrow.csv\nfor batch in pyarrow.csv.open_csv(sys.argv[1]): pass"
COMMAND = "import sys, _glskf_launcher\nsys.exit(_glskf_launcher.main())"
OPTIONS = {"TMUSite5509-2_DailyReport.csv": ["--value", "Speed Value"]}  # for the exports that hold several quantities


def tenths(sensor: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Speeds that look random, and that the check can compute again."""
    return (sensor * 7919 + step * 104_729 + (sensor * step) % 613) % 700 + 50


def write(path: Path, steps: int, order: str) -> None:
    ids = pa.array([f"{400_000 + sensor:07}" for sensor in range(SENSORS)])
    stamps = pa.array(pd.date_range("2024-01-01", periods=steps, freq="5min").astype(str), pa.string())
    speeds = pa.array([f"{tenth / 10}" for tenth in range(750)])
    rows = np.random.default_rng(0).permutation(SENSORS * steps) if order == "random" else np.arange(SENSORS * steps)
    with path.open("wb") as file:
        file.write(b"sensor,time,speed\n")
        for start in range(0, len(rows), BATCH):
            some = rows[start : start + BATCH]
            sensor, step = np.divmod(some, steps) if order == "sensor" else np.divmod(some, SENSORS)[::-1]
            table = pa.table([ids.take(sensor), stamps.take(step), speeds.take(tenths(sensor, step))], list("abc"))
            pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(include_header=False, quoting_style="none"))


def measure(*arguments: object, package: Path | None = None) -> tuple[float, float]:
    """The seconds and peak resident bytes of a new Python process, its start included. It runs in `package`."""
    start = time.perf_counter()
    with subprocess.Popen([sys.executable, *map(str, arguments)], cwd=package, stderr=subprocess.PIPE) as process:
        log = process.stderr.read().decode()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{arguments} failed:\n{log}")
    return time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def check(store: Path, steps: int) -> None:
    speed = xr.open_zarr(store)["speed"]
    np.testing.assert_equal(speed.shape, (SENSORS, steps))
    for start in range(0, steps, 2016):
        step = np.arange(start, min(steps, start + 2016))
        np.testing.assert_array_equal(speed[:, start : start + 2016], tenths(np.arange(SENSORS)[:, None], step) / 10)


def compiled_copy(source: Path, target: Path) -> Path:
    """The package as an installation leaves it, with its bytecode, so that no run pays for compiling."""
    shutil.copytree(source / "glskf_dist", target / "glskf_dist")
    shutil.copy(source / "_glskf_launcher.py", target)
    compileall.compile_dir(target, quiet=1)
    return target


def are_equal(store: Path, other: Path) -> bool:
    """Whether the stores have the same variables, values and coordinates."""
    with xr.open_zarr(store) as one, xr.open_zarr(other) as two:
        return one.equals(two)


def compare(earlier: Path, exports: Path | None, steps: int, repeats: int, folder: Path) -> bool:
    """Print the least time of each version on each input. Return whether this one is slower on any, or differs."""
    roots = {"now": Path(__file__).resolve().parents[1], "earlier": earlier}
    packages = [compiled_copy(root, folder / name) for name, root in roots.items()]
    write(folder / "long.csv", steps, "time")
    inputs = {f"`{path.name}`": path for path in (sorted(exports.resolve().iterdir()) if exports else ())}
    inputs[f"{SENSORS * steps:,} simulated rows"] = folder / "long.csv"
    missed = False
    print_header("Input", "This version", "Release 0.1.0", "Speed-up", "Same values")
    for name, path in inputs.items():
        arguments = "-c", COMMAND, "ingest", path, "out.zarr", "--overwrite", *OPTIONS.get(path.name, ())
        runs = [[measure(*arguments, package=package)[0] for package in packages] for _ in range(repeats)]
        now, before = np.min(runs, axis=0)
        same = are_equal(*(package / "out.zarr" for package in packages))
        print_row(name, f"{now:.2f} s", f"{before:.2f} s", f"{before / now:.2f}", "yes" if same else "no")
        missed |= now > before or not same
    return bool(missed)


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, help="default: 50 million, or 2 million with --earlier")
    parser.add_argument("--order", nargs="+", choices=("time", "sensor", "random"), default=["time", "sensor"])
    parser.add_argument("--repeats", type=int, help="default: 1, or 3 with --earlier")
    parser.add_argument("--folder", type=Path, help="for the temporary files")
    parser.add_argument("--earlier", type=Path, metavar="FOLDER", help="a folder with the package of release 0.1.0")
    parser.add_argument("--exports", type=Path, metavar="FOLDER", help="the files to compare the versions on")
    arguments, missed = parser.parse_args(), False
    if arguments.exports and not arguments.earlier:
        parser.error("--exports needs --earlier")
    steps = (arguments.rows or (2_000_000 if arguments.earlier else 50_000_000)) // SENSORS
    repeats = arguments.repeats or (3 if arguments.earlier else 1)
    if arguments.earlier:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            return compare(arguments.earlier, arguments.exports, steps, repeats, Path(folder).resolve())
    for order in arguments.order:
        # A child starts with its parent's peak memory, so this process leaves the heavy work to another.
        with (
            tempfile.TemporaryDirectory(dir=arguments.folder) as folder,
            ProcessPoolExecutor(1, get_context("spawn")) as worker,
        ):
            table, store = Path(folder, "long.csv"), Path(folder, "long.zarr")
            worker.submit(write, table, steps, order).result()
            for _ in range(repeats):
                streaming, _ = measure("-c", STREAM, table)
                seconds, peak = measure("-m", "glskf_dist", "ingest", table, store, "--overwrite")
                print(
                    f"{SENSORS * steps:,} rows in {order} order, {table.stat().st_size / 1e9:.2f} GB: pyarrow "
                    f"{streaming:.1f} s, ingest {seconds:.1f} s, ratio {seconds / streaming:.2f}, {peak / 1e9:.2f} GB",
                    flush=True,
                )
                missed |= seconds > MAX_RATIO * streaming or peak > MAX_BYTES
            worker.submit(check, store, steps).result()
    return missed


if __name__ == "__main__":
    sys.exit(main())
