"""Tell the user what was understood, and refuse a reading of the files that their own duplicates discredit."""

import logging

import numpy as np

from glskf_dist.errors import InputError
from glskf_dist.io.tables.grid import Grid
from glskf_dist.io.tables.placing import Tally
from glskf_dist.io.tables.readings import Shared

SENTINELS = (-99999, -9999, -999.9, -999, -99.9, -99, -9, -1, -32768, 255, 999, 999.9, 9999, 99999, 32767, 65535)
MAX_CODES = 4  # on either side of the readings
MAX_CONFLICTS = 0.25  # of the entries with a value
FEW_REPEATS = 20  # in a few entries; more are a day's readings that lost their clock
HARMLESS = (
    *("blank", "comment", "repeated header", "no time and no value"),
    *("outside --start and --end", "readings that fail --require"),
)

log = logging.getLogger("glskf_dist")


def check_conflicts(tally: Tally, shared: Shared, grid: Grid, labels: list[str], rows: np.ndarray) -> None:
    """Refuse or warn of readings that share an entry and differ. `rows` has each sensor's place among `labels`."""
    reading = shared.reading
    if tally.conflict is None:
        return
    row, slot, least, most = tally.conflict
    example = f'"{labels[row]}" at {grid.label(slot)} has {least:g} and {most:g}'
    count = f"{tally.conflicts:,} of {tally.observed:,} entries have differing readings ({example})"
    if reading.duplicates == "error":
        raise InputError(f"{count}; correct them, or pass --duplicates mean, first or last")
    if not reading.duplicates:
        for sensor in np.flatnonzero(np.isin(rows, list(tally.conflicted))):
            if len(spellings := sorted(shared.sensors.spellings[sensor])) > 1:
                raise InputError(
                    f'the ids "{spellings[0]}" and "{spellings[1]}" may be one sensor, but its readings conflict; pass '
                    "--keep-case if they are two, or --duplicates mean if they are one"
                )
        many = tally.conflicts > MAX_CONFLICTS * tally.observed and (tally.conflicts > 4 or tally.repeats > FEW_REPEATS)
        if tally.worst > MAX_CONFLICTS and not many:
            many = True
            count += f', among them {tally.worst:.0%} of those of "{labels[row]}"'
        if many and tally.moved < tally.conflicts / 2:
            raise InputError(
                f"{count}, so sensors or times were not told apart; pass --id or --time with all their columns, "
                "or --id-from, unless the rows are repeats for --duplicates to merge"
            )
        if many and not reading.step:
            raise InputError(f"{count}, so some come oftener than every {grid.step_text()}; pass a shorter --step")
    hint = "" if shared.zones.aware else ", and --timezone keeps both of an hour that the clocks repeat"
    hint = ", and --step can be shorter" if tally.moved else hint
    text = f"{count}; the {reading.duplicates or 'mean'} was taken. --duplicates sets the rule{hint}"
    shared.notes.warn("conflicts", text)


def likely_sentinels(values: np.ndarray) -> list[float]:
    """Codes that stand apart from the other values: customary ones, and the few lowest or highest whatever they are."""
    values = values[~np.isnan(values)]
    distinct, counts = np.unique(values, return_counts=True)
    coded = np.isin(distinct, np.array(SENTINELS, values.dtype))
    # The extremes are in the sample twice, so a value must come oftener than that to be called a code.
    is_whole = distinct == np.round(distinct)
    repeated = (counts > 2) & is_whole
    for side, order in ((-1, np.arange(len(distinct))), (1, np.arange(len(distinct))[::-1])):
        for count in range(1, min(MAX_CODES, len(distinct) // 4) + 1):
            outer, inner = order[:count], order[count : -MAX_CODES if len(order) > 4 * MAX_CODES else None]
            gap = side * (distinct[outer[-1]] - distinct[inner[0]])
            is_alone_below_zero = distinct[inner[0]] >= 0 and distinct[outer[-1]] < -np.median(distinct[inner]) / 10
            is_negative = side < 0 and is_alone_below_zero and (is_whole | (counts > 4))[outer].all()
            if is_negative or (repeated[outer].all() and gap > np.ptp(distinct[inner])):
                coded[outer] = True
    rest = values[~np.isin(values, distinct[coded])]
    if not len(rest):
        return []
    low, high = rest.min(), rest.max()
    apart = [
        code
        for code in distinct[coded]
        if code < 0 <= low or max(low - code, code - high) > max(high - low, abs(code) / 2)
    ]
    zeros = np.count_nonzero(rest == 0)
    positive = rest[rest > 0]
    if low == 0 and len(positive) and zeros > max(3, 0.002 * len(rest)):
        # A true zero has small values beside it.
        near = np.count_nonzero(positive <= max(0.2 * np.median(positive), min(positive.min(), 1)))
        apart += [0] if zeros > 5 * near else []
    return list(map(float, apart))


def announce(tallies: dict[str, Tally], shared: Shared, grid: Grid, sensors: int, files: int) -> None:
    """Log what was read. `tallies` has one for each variable, by its name."""
    notes = shared.notes
    named = {name: f' of "{name}"' if len(tallies) > 1 else "" for name in tallies}
    missing = [f"{1 - tally.observed / (sensors * grid.size):.1%}{named[name]}" for name, tally in tallies.items()]
    for remark in notes.remarks:
        log.info("%s", remark)
    zone = " UTC" if shared.zones.aware and grid.unit else ""
    log.info(
        "%s",
        f"{shared.rows:,} rows in {files:,} file(s): {sensors:,} sensor{'s' * (sensors != 1)} x "
        f"{grid.size:,} steps of {grid.step_text()}, "
        f"{grid.label(0)} to {grid.label(grid.size - 1)}{zone}, {', '.join(missing)} missing",
    )
    for reason, count in notes.dropped.items():
        level = logging.INFO if reason in HARMLESS else logging.WARNING
        log.log(level, "%s", f"dropped {count:,}: {reason} (first at {notes.places[reason]})")
    if moved := sum(tally.moved for tally in tallies.values()):
        log.info("%s", f"{moved:,} readings were off the grid and went to the nearest step")
    if repeats := sum(tally.repeats for tally in tallies.values()):
        log.info("%s", f"{repeats:,} duplicate readings were merged")
    for name, tally in tallies.items():
        for code in likely_sentinels(np.concatenate(tally.values)) if tally.values else ():
            text = (
                f"{code:g} stands apart from the other values{named[name]}; if it marks a gap, pass --missing {code:g}"
            )
            notes.warn(f"{code}", text)
    for warning in notes.warnings.values():
        log.warning("%s", warning)
