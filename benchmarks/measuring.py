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
    cpu_seconds: float  # of all these processes. A shared host stretches it less than it does the time on the clock.

    def __str__(self) -> str:
        memory = f"driver {self.driver:.2f} GB, worker {self.worker:.2f} GB"
        return f"{self.seconds:.1f} s ({self.cpu_seconds:.1f} s of CPU), {memory}, {self.workers} worker(s) started"


def _peak(process: psutil.Process) -> int:
    """The kernel's high-water mark, which misses no spike between two looks."""
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024


def glskf(*arguments: object) -> Usage:
    start, peaks, used = time.perf_counter(), {}, {}
    with subprocess.Popen([Path(sys.executable).with_name("glskf"), *map(str, arguments)]) as command:
        driver = psutil.Process(command.pid)
        while True:
            with suppress(psutil.Error, OSError, IndexError):
                workers = [child for child in driver.children() if "spawn_main" in " ".join(child.cmdline())]
                for process in (driver, *workers):
                    peaks[process.pid], used[process.pid] = _peak(process), sum(process.cpu_times()[:2])
            with suppress(subprocess.TimeoutExpired):
                command.wait(0.5)
                break
    if command.returncode:
        sys.exit(f"glskf {arguments[0]} failed")
    own = peaks.pop(driver.pid)
    return Usage(
        time.perf_counter() - start, own / 1e9, max(peaks.values(), default=0) / 1e9, len(peaks), sum(used.values())
    )
