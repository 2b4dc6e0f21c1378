"""Each scoreboard case with no settings, and its model again in at least four tiles.

python benchmarks/tiled_cases.py YARDSTICKS [PART_OF_A_NAME ...]

YARDSTICKS is the folder of the scoreboard's `cases.py`.
"""

import importlib
import json
import math
import sys

import numpy as np

import glskf_dist

sys.path.insert(0, sys.argv[1])
cases = importlib.import_module("cases")
losses, ratios = [], []
for name, (load, record, _) in cases.RECORDS.items():
    if not any(part in name for part in sys.argv[2:] or [""]):
        continue
    case = load()
    whole = glskf_dist.impute(case.gappy, graphs=case.graphs or None)
    settings = json.loads(whole.attrs["settings"])
    sizes = dict(case.gappy.sizes)
    if fold := settings["model"].get("fold"):
        sizes["day"] = len(np.unique(case.gappy[fold].dt.date))
        del sizes[fold]
    settings["solver"]["tiles"] = {mode: math.ceil(sizes[mode] / 2) for mode in sorted(sizes, key=sizes.get)[-2:]}
    tiled = glskf_dist.impute(case.gappy, settings, graphs=case.graphs or None)
    one, four = (case.score(result["filled"].transpose(*case.gappy.dims).to_numpy()) for result in (whole, tiled))
    inside = ((whole["lower"].values <= case.truth) & (case.truth <= whole["upper"].values))[case.scored].mean()
    losses.append(four / one - 1)
    ratios.append(one / record)
    print(
        f"{name:22}{one:8.3f}  ratio {ratios[-1]:.3f}  covered {inside:.0%}  in tiles {four:8.3f} {losses[-1]:+.3%}"
        f"  converged {tiled.attrs['converged']}",
        flush=True,
    )
print(f"error over record: geometric mean {np.exp(np.log(ratios).mean()):.3f}, worst {max(ratios):.3f}")
print(f"largest loss in tiles: {max(losses):.3%} (at most 1%)")
sys.exit(max(losses) > 0.01)
