"""Time `glskf --help` and `--version` beside an import of xarray and Dask's cluster library.

python benchmarks/startup.py
"""

import argparse
import statistics
import subprocess
import sys
import time
from pathlib import Path

MARK = 0.25
REFERENCE = "import xarray, dask.distributed"


def seconds(command: list[str]) -> float:
    start = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=5, help="the median of so many is taken (default: 5)")
    parser.add_argument("--script", default=str(Path(sys.executable).with_name("glskf")), help="the installed command")
    arguments = parser.parse_args()
    commands = {REFERENCE: [sys.executable, "-c", REFERENCE]}
    commands |= {f"glskf {flag}": [arguments.script, flag] for flag in ("--help", "--version")}
    rounds = [{name: seconds(command) for name, command in commands.items()} for _ in range(arguments.rounds)]
    medians = {name: statistics.median(times[name] for times in rounds) for name in commands}
    reference = medians.pop(REFERENCE)
    print(f"{REFERENCE}: {reference:.3f} s")
    for name, taken in medians.items():
        print(f"{name}: {taken:.3f} s, a ratio of {taken / reference:.3f} (at most {MARK})")
    sys.exit(max(medians.values()) > MARK * reference)
