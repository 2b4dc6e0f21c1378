"""Columns that touch, in text with no separator. Only the user knows where to cut them."""

import re

import numpy as np

from glskf_dist.errors import InputError
from glskf_dist.io.tables.detect.sample import Sample, at_ends
from glskf_dist.io.tables.stamps import MINUTE
from glskf_dist.io.tables.times import UNITS, TimeColumns

LONG_NUMBER = 8  # digits; a date has as many, and a reading seldom
TOUCHING = re.compile(r"\d *-\d|\d +(?!\d{3}\b)\d|\.\d+ *\d\.\d")  # but not the groups of "1 234"


def refuse_packed(sample: Sample, time: TimeColumns, values: list[int]) -> None:
    """Refuse cells that hold several numbers, or more digits than a reading has."""
    is_dated = bool(time.dates) and time.form != "count"
    is_guessed = is_dated and not sample.reading.time and sample.names[time.dates[0]].isdecimal()
    if is_guessed and time.form in (None, *UNITS) and sample.kind(time.dates[0]) == "number":
        # An id and a date in digits may pass for seconds since 1970, but those would be whole minutes apart.
        spacings = np.diff(np.unique(sample.times(time)))
        is_dated = bool(len(spacings)) and np.median(spacings) % MINUTE == 0
    for column in at_ends(values if is_dated else [*time.dates, *values]):
        cells = sample.cells(column)
        digits = [re.split(r"\D", cell.lstrip("+-"))[0] for cell in cells]
        is_padded = any(run.startswith("0") and len(run) >= LONG_NUMBER for run in digits)
        is_long = min(map(len, digits), default=0) >= (2 * LONG_NUMBER if is_dated else LONG_NUMBER)
        if touching := [cell for cell in cells if is_padded or is_long or TOUCHING.search(cell)]:
            raise InputError(
                f'"{touching[0][:40]}" in {sample.table.source} seems to be several columns that touch; '
                "pass the width of each column, as in --widths 6,10,5"
            )
