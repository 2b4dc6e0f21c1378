"""The CSV of finished runs, which several processes may share."""

import csv
import fcntl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from glskf_dist import InputError

FORMAT = "1"
TEXT = ("format", "task", "case", "method", "shape")
NUMBERS = ("mae", "rmse", "psnr", "ssim", "seconds", "cpu_seconds", "converged", "sweeps", "cg_steps", "rank", "rho")
COLUMNS = [*TEXT, *NUMBERS]

Key = tuple[str, str, str]  # task, case, method
Runs = dict[Key, dict[str, Any]]


class Ledger:
    def __init__(self, folder: Path) -> None:
        self.path, self.claims = folder / "runs.csv", folder / "claims"

    def read(self) -> Runs:
        if not self.path.exists():
            return {}
        with self.path.open(newline="") as file:
            fcntl.flock(file, fcntl.LOCK_SH)
            rows = list(csv.DictReader(file))
        for line, row in enumerate(rows, 2):
            try:
                if list(row) != COLUMNS or row["format"] != FORMAT or None in row.values():
                    raise ValueError
                row |= {name: float(row[name] or "nan") for name in NUMBERS}
            except ValueError:
                raise InputError(
                    f"{self.path} line {line} is not a run in format {FORMAT}; delete the line, or give a new --output"
                ) from None
        return {(row["task"], row["case"], row["method"]): row for row in rows}

    @contextmanager
    def claim(self, key: Key) -> Iterator[bool]:
        """Whether the run is this process's to do. The kernel frees the claim of a process that is killed."""
        self.claims.mkdir(parents=True, exist_ok=True)
        with (self.claims / "_".join(key)).open("w") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                free = True
            except BlockingIOError:
                free = False
            yield free and key not in self.read()

    def append(self, key: Key, figures: dict[str, Any]) -> None:
        with self.path.open("a", newline="") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            writer = csv.DictWriter(file, COLUMNS, lineterminator="\n")
            if not self.path.stat().st_size:
                writer.writeheader()
            writer.writerow(dict(zip(TEXT, (FORMAT, *key), strict=False)) | figures)
