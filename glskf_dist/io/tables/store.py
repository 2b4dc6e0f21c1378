"""The second pass: write the readings as a Zarr store of sensor x time."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import zarr
from zarr.codecs import BloscCodec

from glskf_dist.errors import InputError
from glskf_dist.io.encodings import CHECKSUM, COMPRESSOR, INGESTED, quiet_zarr
from glskf_dist.io.options import ReadOptions
from glskf_dist.io.reading import natural_order
from glskf_dist.io.record import ATTRIBUTE, Habits, Record
from glskf_dist.io.tables.detect.files import Planned, plan_files
from glskf_dist.io.tables.findings import MAX_CONFLICTS, announce, check_conflicts
from glskf_dist.io.tables.formats import kind_of, sources_in
from glskf_dist.io.tables.grid import Grid
from glskf_dist.io.tables.placing import Placing, Tally
from glskf_dist.io.tables.relabelled import joined_labels
from glskf_dist.io.tables.scan import Scan, scan
from glskf_dist.io.tables.stamps import DAY, HOUR, MINUTE, SECOND
from glskf_dist.io.tables.table import Notes, listed
from glskf_dist.storage.paths import zarr_store
from glskf_dist.storage.scratch import scratch_folder

DIMS = ("sensor", "time")
TAKEN = (*DIMS, "local_time", "latitude", "longitude", "zarr.json")
NAMED_FILES = 8  # at most, in the record
TIME_UNITS = {"days": DAY, "hours": HOUR, "minutes": MINUTE, "seconds": SECOND, "microseconds": 1}


class Coordinate(NamedTuple):
    dim: str
    values: np.ndarray
    attrs: dict[str, str] | None = None


class Written(NamedTuple):
    """A store that is complete, but not yet judged. `rows` has each sensor's place among `labels`."""

    found: Scan
    grid: Grid
    labels: list[str]
    rows: np.ndarray
    tallies: dict[str, Tally]


def write_tables(
    paths: Sequence[Path], reading: ReadOptions, habits: Habits, store: Path, scratch: Path | None, mark_gaps: bool
) -> None:
    """Write the tables as the new `store`. The readings wait in a temporary folder under `scratch`.

    `habits` is what was detected in the archive's earlier files. `mark_gaps` stores stated gaps as +inf.
    """
    with ExitStack() as stack:
        folder = stack.enter_context(scratch_folder(scratch))
        sources = [source for path in paths for source in sources_in(path, stack)]
        if not sources:
            raise InputError(f"cannot read {paths[0]}: the archive is empty; check the file")
        if reading.var and not reading.value and kind_of(sources[0]) != "hdf":
            reading = replace(reading, value=(reading.var,), var=None)
        notes = Notes(reading.skip_bad)
        planned = plan_files(sources, reading, habits, notes)
        written = _write(planned, scan(planned, reading, habits, notes, folder), store, folder, mark_gaps)
        # The first rows may all be of one station or one lane. If the rest belie them, those are searched too.
        is_discredited = any(tally.worst > MAX_CONFLICTS for tally in written.tallies.values())
        is_discredited |= written.found.shared.may_have_ids
        if is_discredited and any(plan.unused(table.names) or not plan.ids for table, _, plan in planned):
            notes = Notes(reading.skip_bad)
            replanned = plan_files(sources, reading, habits, notes, thorough=True)
            if [each.plan.ids for each in replanned] != [each.plan.ids for each in planned]:
                written = _write(replanned, scan(replanned, reading, habits, notes, folder), store, folder, mark_gaps)
    found, grid, labels, rows, tallies = written
    if not mark_gaps and not any(tally.observed for tally in tallies.values()):
        options = "--value, --missing and --require" if reading.require else "--value and --missing"
        raise InputError(f"every value in {paths[0]} is a gap; check {options}")
    for tally in tallies.values():
        check_conflicts(tally, found.shared, grid, labels, rows)
    announce(tallies, found.shared, grid, len(labels), len(planned))


def _write(planned: list[Planned], found: Scan, store: Path, folder: Path, mark_gaps: bool) -> Written:
    reading = found.shared.reading
    sensors = found.shared.sensors
    notes = found.shared.notes
    names = joined_labels(sensors.labels(notes), sensors.parts, found.spills.values(), reading.join_ids, notes)
    labels = list(dict.fromkeys(names))
    if any(each.plan.ids for each in planned):
        labels = [labels[index] for index in natural_order(labels)]
    rows = pd.Index(labels, object).get_indexer(names)
    grid = found.survey.grid(reading, found.shared.habits, len(labels))
    detected = found.detected
    if grid.unit == "us" and grid.size > 1:
        detected = replace(detected, step=pd.Timedelta(grid.step, "us"), start=pd.Timestamp(grid.origin, unit="us"))

    spills = {_storable(name): spill for name, spill in found.spills.items()}
    if len(spills) < len(found.spills):
        raise InputError(f"two of {listed(list(found.spills))} would be stored under one name; rename a column")
    placings = {name: Placing(grid, len(labels), found.dtype, folder, mark_gaps) for name in spills}
    record = Record(reading, detected, tuple(notes.unfinished[:NAMED_FILES]), len(notes.unfinished) == len(planned))
    arrays = _create(store, placings, _coordinates(found, grid, labels, rows), record)
    for name, placing in placings.items():
        placing.sort(spills[name], rows)
        spills[name].remove()
        for region, block in placing.filled(reading.duplicates or "mean"):
            arrays[name][region] = block
    return Written(found, grid, labels, rows, {name: placing.tally for name, placing in placings.items()})


def _storable(column: str) -> str:
    """The column's name, as far as both Zarr and NetCDF allow it."""
    name = re.sub(r"[/\\\x00-\x1f]", "_", re.sub(r"^[\W_]+", "", column))[:60].strip()
    return "value" if not name or name.isdecimal() or name in TAKEN else name


def _coordinates(found: Scan, grid: Grid, labels: list[str], rows: np.ndarray) -> dict[str, Coordinate]:
    times, zones = grid.times(np.arange(grid.size)), found.shared.zones
    coordinates = {"sensor": Coordinate("sensor", np.array(labels, object)), "time": Coordinate("time", times)}
    if grid.unit:
        coordinates["time"] = _as_dates(times, "UTC" if zones.aware else None)
        wall = zones.wall_clock(times)
        if zones.zone not in (None, "UTC") or (wall != times).any():
            coordinates["local_time"] = _as_dates(wall, zones.zone)
    if known := found.shared.sensors.places:
        firsts = np.unique(rows, return_index=True)[1]
        latitude, longitude = np.array([known.get(number, (np.nan, np.nan)) for number in firsts]).T
        if (np.abs(latitude) <= 90).all() and (np.abs(longitude) <= 360).all():
            coordinates |= {"latitude": Coordinate("sensor", latitude), "longitude": Coordinate("sensor", longitude)}
        else:
            found.shared.notes.warn("places", "some sensors have no valid latitude and longitude, so none were kept")
    return coordinates


def _as_dates(times: np.ndarray, zone: str | None) -> Coordinate:
    """The times as the CF conventions store them, in the longest unit that keeps them whole."""
    unit = next(name for name, length in TIME_UNITS.items() if not (times % length).any())
    attrs = {"units": f"{unit} since 1970-01-01 00:00:00", "calendar": "proleptic_gregorian"}
    return Coordinate("time", times // TIME_UNITS[unit], attrs | ({"timezone": zone} if zone else {}))


def _create(
    store: Path, placings: dict[str, Placing], coordinates: dict[str, Coordinate], record: Record
) -> dict[str, zarr.Array]:
    """Write the store with its coordinates, and return its empty variables. A chunk that is never written reads as NaN.

    It is written without xarray, whose first Dataset imports Dask. That takes longer than reading most exports.
    """
    about = {ATTRIBUTE: record.to_text()}
    if others := [name for name in coordinates if name not in DIMS]:
        about["coordinates"] = " ".join(others)
    with quiet_zarr():
        group = zarr.create_group(zarr_store(store), overwrite=True, zarr_format=3, attributes=INGESTED)
        for name, (dim, values, attrs) in coordinates.items():
            group.create_array(
                name,
                shape=values.shape,
                dtype=str if values.dtype == object else values.dtype,
                compressors=[COMPRESSOR, CHECKSUM],
                dimension_names=[dim],
                attributes=dict(attrs or {}),
            )[:] = values
        arrays = {
            name: group.create_array(
                name,
                shape=placing.shape,
                dtype=placing.dtype,
                chunks=placing.chunks,
                fill_value=np.nan,
                compressors=[BloscCodec(cname="lz4", shuffle="noshuffle"), CHECKSUM],
                dimension_names=DIMS,
                attributes=dict(about),
            )
            for name, placing in placings.items()
        }
        zarr.consolidate_metadata(group.store)
    return arrays
