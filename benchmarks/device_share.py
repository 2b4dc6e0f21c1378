"""Print the share of a run with no settings that a GPU would take over, measured on the tests' fake for CuPy.

    python benchmarks/device_share.py [--sensors 125] [--days 28]

No GPU is involved. The fake computes with NumPy on one thread, and the share is the CPU time inside its calls over that
of the whole run. Part of a call is arithmetic, and the rest stands for the launch, which no GPU would shorten. The data
is a simulated city in memory, so nothing is read or written. The exit status is 1 below the target.
"""

import argparse
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

from markdown_table import print_header, print_row
from threadpoolctl import threadpool_limits

import glskf_dist
from glskf_dist.automatic import likelihood, search
from glskf_dist.correction import applying
from glskf_dist.pipeline import readings, run
from glskf_dist.simulate import City, simulated_speeds

TARGET = 0.85
STAGES = {
    "Screen": [(run.Run, "screen")],
    "Seasons": [(readings, "fit_seasons")],
    "Search: the covariance": [(likelihood.CovarianceEstimator, "step"), (likelihood.CovarianceEstimator, "predict")],
    "Search: the network": [(search, "calibrate")],
    "Solve": [(run.Run, "solve")],
    "Correction": [(applying.Corrector, "fill")],
}
WHOLE = "Whole run"


class Stopwatch:
    """The CPU seconds of each stage, in all and inside the fake's calls."""

    def __init__(self, ledger: Counter) -> None:
        self.ledger = ledger
        self.seconds = Counter()
        self.on_device = Counter()
        self.arithmetic = Counter()

    def watch(self, stage: str, function: Callable[..., object]) -> Callable[..., object]:
        def watched(*arguments: object, **keywords: object) -> object:
            start = time.process_time()
            before = self.ledger.copy()
            result = function(*arguments, **keywords)
            self.seconds[stage] += time.process_time() - start
            self.on_device[stage] += self.ledger["seconds"] - before["seconds"]
            self.arithmetic[stage] += self.ledger["arithmetic seconds"] - before["arithmetic seconds"]
            return result

        return watched


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sensors", type=int, default=125)
    parser.add_argument("--days", type=int, default=28)
    options = parser.parse_args()
    sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "support" / "fake_cuda"))
    from strict_array import LEDGER

    city = City(options.sensors, seed=0)
    gappy = simulated_speeds(city, options.days, gappy=True).compute()
    settings = {"solver": {"device": "cuda"}}
    stopwatch = Stopwatch(LEDGER)
    with threadpool_limits(1), ExitStack() as stack:
        glskf_dist.impute(gappy[:4, : 4 * 288 : 12], settings)  # so that no import is timed
        for stage, places in STAGES.items():
            for owner, name in places:
                stack.enter_context(mock.patch.object(owner, name, stopwatch.watch(stage, getattr(owner, name))))
        stopwatch.watch(WHOLE, glskf_dist.impute)(gappy, settings, graphs={"sensor": city.edges()})
    whole = stopwatch.seconds[WHOLE]
    print(f"{gappy.size:,} simulated entries, {whole:.1f} s of CPU\n")
    print_header("Stage", "Share of the run", "Inside device calls", "In their arithmetic")
    for stage in (*STAGES, WHOLE):
        seconds = stopwatch.seconds[stage]
        shares = (f"{part[stage] / (seconds or 1):.0%}" for part in (stopwatch.on_device, stopwatch.arithmetic))
        print_row(stage, f"{seconds / whole:.0%}", *shares)
    print(f"\nTarget for the whole run: {TARGET:.0%}")
    return int(stopwatch.on_device[WHOLE] < TARGET * whole)


if __name__ == "__main__":
    sys.exit(main())
