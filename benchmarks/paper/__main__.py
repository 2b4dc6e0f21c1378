"""The experiments of the paper (Lei and Sun, arXiv 2412.07041), with its settings, its ablations and no settings.

python benchmarks/paper DATA [--task images] [--case 'house256-*'] [--method paper automatic]

Each finished run is a line of OUTPUT/runs.csv and is not run again, so give a new --output after changing the solver.
Processes with the same output share the work. The tables and the targets cover the whole CSV.
Exit status: 0 all targets met, 1 a target missed or a run failed, 2 bad input, 3 a target lacks runs.
"""

import argparse
import json
import sys
import time
import traceback
import warnings
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from cases import CASES, Case, load, observed
from ledger import Key, Ledger
from methods import Method, methods_of, settings
from printing import blocks
from scores import score
from verdicts import judge

import glskf_dist


def select(arguments: argparse.Namespace) -> dict[Key, tuple[Case, Method]]:
    chosen = {(case.task, case.name, name): (case, how) for case in CASES for name, how in methods_of(case).items()}
    for place, option in enumerate(("task", "case", "method")):
        patterns, names = getattr(arguments, option), {key[place] for key in chosen}
        for pattern in patterns:
            if not any(fnmatchcase(name, pattern) for name in names):
                raise glskf_dist.InputError(f"--{option} {pattern} matches no run; choose from those of --list")
        chosen = {key: run for key, run in chosen.items() if any(fnmatchcase(key[place], p) for p in patterns)}
    return chosen


def measure(folder: Path, case: Case, method: Method) -> dict[str, Any]:
    try:
        truth, graphs = load(folder, case.data)
        kept = observed(folder, case, truth)
    except OSError as error:
        raise glskf_dist.InputError(f"cannot read the data of {case.name}: {error}; check DATA") from None
    gappy, config = truth.astype("float32").where(kept), glskf_dist.Config.from_dict(settings(case, method))
    start, cpu_start = time.perf_counter(), time.process_time()
    with warnings.catch_warnings(action="ignore", category=glskf_dist.ConvergenceWarning):  # it has a column
        result = glskf_dist.impute(gappy, config, graphs=graphs)[["filled"]]
    return {
        "seconds": round(time.perf_counter() - start, 2),
        "cpu_seconds": round(time.process_time() - cpu_start, 2),
        **score(truth.values, result["filled"].values, kept),
        "shape": "x".join(map(str, truth.shape)),
        **{name: result.attrs.get(name) for name in ("converged", "sweeps", "rank", "rho")},
        "cg_steps": sum(json.loads(result.attrs["history"])["cg_steps"]),
    }


def run(folder: Path, chosen: dict[Key, tuple[Case, Method]], ledger: Ledger) -> int:
    """Do the runs that are not done or under way, and count those that fail."""
    failures = 0
    for key, (case, method) in chosen.items():
        with ledger.claim(key) as ours:
            if not ours:
                continue
            print(*key, "...", file=sys.stderr)
            try:
                figures = measure(folder, case, method)
            except Exception as error:  # one failure must not cost the hours of runs after it
                failures += 1
                print(error if isinstance(error, glskf_dist.InputError) else traceback.format_exc(), file=sys.stderr)
                continue
            ledger.append(key, figures)
            shown = (name for name in ("rmse", "psnr", "seconds") if name in figures)
            print(*key, *(f"{name} {figures[name]:.4g}" for name in shown), file=sys.stderr)
    return failures


def main(arguments: argparse.Namespace) -> int:
    chosen, ledger, failures = select(arguments), Ledger(arguments.output), 0
    if arguments.list:
        print("\n".join(" ".join(key) for key in chosen))
        return 0
    if not arguments.print_only:
        if not (arguments.data and arguments.data.is_dir()):
            raise glskf_dist.InputError("DATA is not a folder; give the one that holds traffic/, images/ and volumes/")
        failures = run(arguments.data, chosen, ledger)
    runs = ledger.read()
    verdicts = judge(runs)
    print("\n\n".join(blocks(runs, verdicts)))
    if failures:
        print(f"{failures} run(s) failed", file=sys.stderr)
    outcomes = {verdict.outcome for verdict in verdicts}
    return 1 if failures or "FAIL" in outcomes else 3 if "INCOMPLETE" in outcomes else 0


parser = argparse.ArgumentParser("benchmarks/paper", None, __doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("data", metavar="DATA", type=Path, nargs="?", help="holds traffic/, images/ and volumes/")
parser.add_argument("--output", type=Path, default=Path("build/paper"), help="a folder (%(default)s)")
for option in ("task", "case", "method"):
    parser.add_argument(f"--{option}", nargs="+", default=["*"], help="names from --list; * is a wildcard")
parser.add_argument("--list", action="store_true", help="list the task, case and method of the selected runs")
parser.add_argument("--print-only", action="store_true", help="print the tables of the finished runs")
try:
    sys.exit(main(parser.parse_args()))
except glskf_dist.InputError as error:
    parser.exit(2, f"{error}\n")
