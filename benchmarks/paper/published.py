"""The paper's figures, for the cases whose data we have too."""

import csv
from pathlib import Path
from typing import Any

from cases import IMAGES

SHAPES = dict.fromkeys(IMAGES, "256x256x3") | dict.fromkeys(("sailboat", "house512", "airplane"), "512x512x3")

_, *_lines = Path(__file__).with_name("published.csv").read_text().splitlines()
FIGURES = {
    (row["case"], row["method"]): {name: float(row[name]) for name in ("psnr", "ssim")}
    for row in csv.DictReader(_lines)
}


def has_papers_size(run: dict[str, Any]) -> bool:
    return run["shape"] == SHAPES.get(run["case"].partition("-")[0])
