"""The regular time axis that the stamps lie on, and the limits on its size."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glskf_dist.errors import InputError
from glskf_dist.io.options import ReadOptions
from glskf_dist.io.record import Habits
from glskf_dist.io.tables.stamps import DAY, HOUR, MINUTE, SECOND, spelled
from glskf_dist.io.tables.table import Table

MAX_STEPS = 2**25
MAX_ENTRIES = 2**38
EMPTIEST = 1e-3  # the least share of a grid of over SMALL_GRID entries that must have a row
SMALL_GRID = 2**27
FAR_DAYS = 180  # stamps this far from all others are taken for mistyped,
FEW = 0.02  # if they are this share of all
RESET_DAYS = 3650  # the lesser share of the stamps, this far from the rest, is of a clock that was reset

WATCHED_SENSORS = 1024  # by which the step is judged
WATCHED_STAMPS = 2**19
ROUND_STEPS = sorted(
    [unit * count for unit in (SECOND, MINUTE) for count in (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30)]
    + [1000 * count for count in (1, 2, 5, 10, 20, 40, 50, 100, 200, 250, 500)]
    + [HOUR * count for count in (1, 2, 3, 4, 6, 8, 12, 24, 168)]
)


@dataclass(frozen=True)
class Grid:
    """`size` times, `step` apart from `origin`."""

    origin: int
    step: int
    size: int
    unit: str  # "us"; "M" for calendar months; "" for steps that are only counted

    def slots(self, times: np.ndarray) -> np.ndarray:
        """The nearest step of each time."""
        return (_in_unit(times, self.unit) - (self.origin - (self.step - 1) // 2)) // self.step

    def times(self, slots: np.ndarray) -> np.ndarray:
        times = self.origin + slots * self.step
        return times.view("M8[M]").astype("M8[us]").view(np.int64) if self.unit == "M" else times

    def label(self, slot: int) -> str:
        time = self.times(np.array([slot]))[0]
        return spelled(time) if self.unit else f"step {time}"

    def step_text(self) -> str:
        if self.unit != "us":
            return f"{self.step} month(s)" if self.unit else str(self.step)
        units = {"d": DAY, "h": HOUR, "min": MINUTE, "s": SECOND, "ms": 1000, "us": 1}
        return next(f"{self.step // size}{name}" for name, size in units.items() if self.step % size == 0)


def _in_unit(times: np.ndarray, unit: str) -> np.ndarray:
    return times.view("M8[us]").astype("M8[M]").view(np.int64) if unit == "M" else times


class Survey:
    """What the grid is found from: the extremes, a count for each day, and the stamps of the first sensors."""

    def __init__(self) -> None:
        self.first = np.iinfo(np.int64).max, ""  # a time, and its place
        self.last = np.iinfo(np.int64).min, ""
        self.count = 0
        self.counted = False  # whether the times only count steps
        self.days: dict[int, list] = {}  # day -> [its readings, its first stamp, that stamp's place, all on that row]
        self.watched: list[np.ndarray] = []

    def add(self, sensors: np.ndarray, times: np.ndarray, lines: np.ndarray, table: Table) -> None:
        low, high = int(times.argmin()), int(times.argmax())
        self.first = min(self.first, (int(times[low]), table.place(lines[low])))
        self.last = max(self.last, (int(times[high]), table.place(lines[high])))
        self.count += len(times)
        if sum(part.shape[1] for part in self.watched) < WATCHED_STAMPS:
            some = np.flatnonzero(sensors < WATCHED_SENSORS)[:WATCHED_STAMPS]
            self.watched.append(np.stack([sensors[some], times[some]]))
        start = int(times[low]) // DAY
        days = times // DAY - start
        counts = np.bincount(days)
        present = np.flatnonzero(counts).tolist()
        if any(start + day not in self.days for day in present):
            firsts = np.zeros(len(counts), np.int64)
            firsts[days[::-1]] = np.arange(len(days))[::-1]
            alone = np.bincount(days, lines == lines[firsts[days]]) == counts
        for day in present:
            if start + day in self.days:
                self.days[start + day][0] += counts[day]
                self.days[start + day][3] = False
            else:
                self.days[start + day] = [counts[day], times[firsts[day]], table.place(lines[firsts[day]]), alone[day]]

    def grid(self, reading: ReadOptions, habits: Habits, sensors: int) -> Grid:
        """The grid of the given step; or that of the archive's earlier files, if the stamps lie on it; or their own."""
        step = reading.step and reading.step.value // 1000
        owners, times, distinct = _in_order(*np.concatenate(self.watched, axis=1))
        unit = "" if self.counted else "us"
        usual = _usual_grid(habits, owners, times) if unit else None
        if usual and step in (None, usual[0]):
            step = usual[0]
        else:
            usual = None
        if unit and not step and len(distinct) > 2 and np.diff(distinct).min() >= 28 * DAY - HOUR:
            unit = "M" if (np.diff(distinct) % (7 * DAY)).any() and (distinct % DAY == 0).all() else unit
        if unit != "us":
            step, phase = max(1, int(np.gcd.reduce(np.diff(_in_unit(distinct, unit))))), _in_unit(distinct, unit)[0]
        else:
            step = step or _find_step(owners, times)
            phase = usual[1] if usual else _find_phase(times, step)
        first, last = Grid(int(phase), step, 0, unit).slots(np.array([self.first[0], self.last[0]])).tolist()
        grid = Grid(int(phase) + first * step, step, last - first + 1, unit)
        if unit == "us" and (reading.start is None or reading.end is None):  # in a span that is given, all are meant
            self._refuse_strays(step)
        self._refuse_excess(grid, sensors)
        return grid

    def _refuse_strays(self, step: int) -> None:
        days = np.array(sorted(self.days))
        groups = np.split(days, np.flatnonzero(np.diff(days) > max(FAR_DAYS, 30 * step / DAY)) + 1)
        sizes = [sum(self.days[day][0] for day in group) for group in groups]
        main = groups[int(np.argmax(sizes))]
        for group, size in zip(groups, sizes, strict=True):
            _, time, place, alone = self.days[group[0]]
            is_reset = np.abs(group[0] - main[[0, -1]]).min() > max(RESET_DAYS, 20 * len(days) * max(1, step / DAY))
            if group is not main and (size < FEW * self.count or (alone and len(group) == 1) or is_reset):
                raise InputError(
                    f"{place}: {spelled(time)} is far from most readings, which run from {spelled(main[0] * DAY)[:10]} "
                    f"to {spelled(main[-1] * DAY)[:10]}; correct it, or pass --start and --end to set the span"
                )

    def _refuse_excess(self, grid: Grid, sensors: int) -> None:
        entries = grid.size * sensors
        if grid.size > MAX_STEPS or entries > MAX_ENTRIES:
            cause = f"the limits are {MAX_STEPS:,} steps and {MAX_ENTRIES:,} entries"
        elif entries > SMALL_GRID and self.count < EMPTIEST * entries:
            cause = f"only {self.count:,} entries have a row"
        else:
            return
        raise InputError(
            f"the grid from {grid.label(0)} ({self.first[1]}) to {grid.label(grid.size - 1)} ({self.last[1]}) would be "
            f"{sensors:,} sensors x {grid.size:,} steps of {grid.step_text()}, but {cause}; correct those rows, "
            "or pass --start and --end, a longer --step or another --id"
        )


def _in_order(owners: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pair of a sensor and a time once, by sensor and then by time; and the different times."""
    codes, distinct = pd.factorize(times, sort=True)
    pairs = np.sort(owners * len(distinct) + codes)
    owners, codes = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], len(distinct))
    return owners, distinct[codes], distinct


def _usual_grid(habits: Habits, owners: np.ndarray, times: np.ndarray) -> tuple[int, int] | None:
    """The step and phase of the earlier files, if these stamps keep to them. A few late rows could not show either."""
    if habits.step is None:
        return None
    step = habits.step.value // 1000
    phase = _find_phase(times, step) if habits.start is None else habits.start.value // 1000 % step
    errors = np.abs((times - phase + step // 2) % step - step // 2)
    crowded = (np.diff(times) < 0.6 * step) & (np.diff(owners) == 0)
    return (step, phase) if np.mean(errors > step / 4) <= 0.1 and crowded.sum() <= 0.05 * len(times) else None


def _find_step(owners: np.ndarray, times: np.ndarray) -> int:
    """The longest step that each sensor keeps to, give or take a quarter of it, and that parts its stamps."""
    spacings = np.diff(times)[np.diff(owners) == 0]
    if not len(spacings):
        owners, times = np.zeros_like(np.unique(times)), np.unique(times)
        spacings = np.diff(times)
    if not len(spacings):
        return DAY  # of a single stamp, where any step will do
    spaced = owners[1:][np.diff(owners) == 0]
    lengths, counts = np.unique(spacings, return_counts=True)
    usual, middle = int(lengths[counts.argmax()]), float(np.median(spacings))
    steps = [step for step in ROUND_STEPS if step <= 1.25 * middle]
    if 2 * counts.max() >= len(spacings) and not any(0 < abs(usual - step) < step / 50 for step in ROUND_STEPS):
        steps.append(usual)
    for step in sorted(steps, reverse=True):
        if step < MINUTE and 20 * step < middle:
            break
        if not (lengths % step).any():
            return step
        turns = np.exp(2j * np.pi * (times % step / step))
        phases = np.bincount(owners, turns.real) + 1j * np.bincount(owners, turns.imag)
        errors = np.abs(np.angle(turns * phases[owners].conj())) / (2 * np.pi)
        oftener = np.bincount(spaced, spacings < 0.9 * step) > 4 + 0.6 * np.bincount(spaced)  # of each sensor
        crowded = oftener.any() or np.mean(spacings < 0.6 * step) > 0.05
        if np.mean(errors > 0.24) <= 0.1 and not crowded and _fits(spacings, step):
            return step
    raise InputError(
        f"the times follow no regular step (they are about {middle / SECOND:.3g} s apart); "
        "pass --step, as in --step 5min, and each goes to the nearest one"
    )


def _fits(spacings: np.ndarray, step: int) -> bool:
    """A few stamps can lie near a wrong grid by chance, but then their spacings are all long or all short."""
    return abs(np.median(spacings / np.maximum(np.round(spacings / step), 1)) / step - 1) < 0.1


def _find_phase(times: np.ndarray, step: int) -> int:
    """Where most stamps stand within a step, as at :14 and :29; or on the round times, if they scatter."""
    phases, counts = np.unique(times % step, return_counts=True)
    if 2 * counts.max() > len(times):
        return int(phases[counts.argmax()])
    centre = np.exp(2j * np.pi * (times % step / step)).mean()
    phase = np.angle(centre) / (2 * np.pi)
    if abs(centre) < 0.5 or abs(phase) < 0.2:
        return 0
    unit = max((unit for unit in (SECOND, MINUTE, HOUR) if 4 * unit <= step), default=1)
    return round(phase * step / unit) * unit
