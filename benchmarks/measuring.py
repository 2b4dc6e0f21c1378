"""Running the command while its processes' memory is watched."""

import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil


class Usage(NamedTuple):
    seconds: float
    driver: float  # peak resident memory in GB, with the scheduler
    worker: float  # that of the largest worker
    workers: int  # how many ever ran: more than were asked for means a restart

    def __str__(self) -> str:
        return f"{self.seconds:.0f} s, driver {self.driver:.2f} GB, worker {self.worker:.2f} GB, {self.workers} started"


def _peak(process: psutil.Process) -> int:
    """The kernel's high-water mark, which misses no spike between two looks."""
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024


def glskf(*arguments: object) -> Usage:
    start, peaks = time.perf_counter(), {}
    with subprocess.Popen([sys.executable, "-m", "glskf_dist", *map(str, arguments)]) as command:
        driver = psutil.Process(command.pid)
        while True:
            with suppress(psutil.Error, OSError, IndexError):
                peaks[driver.pid] = _peak(driver)
                for child in driver.children():
                    if "spawn_main" in " ".join(child.cmdline()):
                        peaks[child.pid] = _peak(child)
            with suppress(subprocess.TimeoutExpired):
                command.wait(0.5)
                break
    if command.returncode:
        sys.exit(f"glskf {arguments[0]} failed")
    own = peaks.pop(driver.pid)
    return Usage(time.perf_counter() - start, own / 1e9, max(peaks.values(), default=0) / 1e9, len(peaks))
