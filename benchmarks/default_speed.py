"""Print the error and time of a run with no settings, beside release 0.1.0, boosted trees and DINEOF.

    python benchmarks/default_speed.py DATA
    python benchmarks/default_speed.py DATA video-foreman --repeats 1 --earlier FOLDER

The default and release 0.1.0 take turns, and the median of their times counts. A peer runs once.
Each fill runs alone, in a new process that may use every core. Release 0.1.0 is installed from this repository's
history into a temporary folder, unless --earlier names a folder that holds its package `glskf_dist`.
The exit status is 1 if the default is slower than that release on a case, or misses a target for the speed-up.
"""

import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import geometric_mean

import boards
import peers
from markdown_table import print_header, print_row
from timed_fill import DEFAULT, EARLIER, LOADERS, Outcome, measure

FIRST_RELEASE = "b7515b0b99d5213f923286cf82b45041527ed0ef"
PEERS = ("Trees", "DINEOF")
CASES = ("shape-la", "long-muenster", "long-aarhus", "steps-era5", "space-highd")
MIN_MEAN_SPEED_UP = 2  # over all the CASES
MIN_SPEED_UPS = {"video-foreman": 3}  # On any other case it is 1.


def install_first_release(target: Path) -> Path:
    """Install the release alone, with its C loops if there is a compiler. It uses this environment's libraries."""
    url = f"git+{Path(__file__).resolve().parents[1].as_uri()}@{FIRST_RELEASE}"
    if subprocess.call([sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", target, url]):
        sys.exit("pip could not install release 0.1.0; use a clone with the whole history, or give --earlier")
    return target


def cells(outcome: Outcome | None) -> str:
    return f"{outcome.error:.4g} in {outcome.seconds:.1f} s" if outcome else ""


def middle(outcomes: Sequence[Outcome]) -> Outcome:
    return sorted(outcomes, key=lambda outcome: outcome.seconds)[len(outcomes) // 2]


def run(folder: Path, names: Sequence[str], earlier: Path, repeats: int) -> dict[str, float]:
    """Print the table, and return the speed-up over the earlier release on each case."""
    speed_ups = {}
    print_header("Case", "Measure", DEFAULT, "Release 0.1.0", *PEERS, "Speed-up over 0.1.0", "Better and faster than")
    for name in names:
        case = LOADERS[name](folder)
        turns = [(measure(folder, name, DEFAULT), measure(folder, name, EARLIER, earlier)) for _ in range(repeats)]
        ours, released = map(middle, zip(*turns, strict=True))
        others = {"0.1.0": released}
        others |= {peer: measure(folder, name, peer) if peers.applies_to(case) else None for peer in PEERS}
        speed_ups[name] = others["0.1.0"].seconds / ours.seconds
        beaten = [
            method
            for method, other in others.items()
            if other and ours.error < other.error and ours.seconds < other.seconds
        ]
        row = [cells(outcome) for outcome in (ours, *others.values())]
        print_row(name, case.metric.upper(), *row, f"{speed_ups[name]:.2f}", ", ".join(beaten) or "none")
    return speed_ups


def meets_targets(speed_ups: Mapping[str, float]) -> bool:
    slow = [name for name, speed_up in speed_ups.items() if speed_up < MIN_SPEED_UPS.get(name, 1)]
    print(f"\nCases below their target: {', '.join(slow) or 'none'}")
    if not set(CASES) <= set(speed_ups):
        return not slow
    mean = geometric_mean(speed_ups[name] for name in CASES)
    print(f"Geometric mean of the speed-ups on {', '.join(CASES)}: {mean:.2f} (target {MIN_MEAN_SPEED_UP})")
    return not slow and mean >= MIN_MEAN_SPEED_UP


def main() -> int:
    parser = boards.parser_for(__doc__, default=CASES)
    parser.add_argument("--earlier", type=Path, metavar="FOLDER", help="a folder with the package of release 0.1.0")
    parser.add_argument("--repeats", type=int, choices=(1, 3, 5), default=3, help="turns on each case (default: 3)")
    options = parser.parse_args()
    if options.earlier and not (options.earlier / "glskf_dist").is_dir():
        parser.error(f"{options.earlier} has no folder glskf_dist")
    try:
        names = boards.select(options.cases, tuple(LOADERS))
    except ValueError as error:
        parser.error(str(error))
    with tempfile.TemporaryDirectory() as scratch:
        earlier = (options.earlier or install_first_release(Path(scratch))).resolve()
        if not any(earlier.glob("glskf_dist/linalg/_loops.*[od]")):  # .so or .pyd
            print(f"{earlier} has no compiled loops, which slows that release down", file=sys.stderr)
        return int(not meets_targets(run(options.data, names, earlier, options.repeats)))


if __name__ == "__main__":
    sys.exit(main())
