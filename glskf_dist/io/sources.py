"""From the names that a user gives to a dataset: expand globs, and choose the reader for each file.

The readers are imported where they are needed, so that a store does not wait for those of tables, nor a table for Dask.
"""

import glob
import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import cast

import xarray as xr
from upath import UPath

from glskf_dist.errors import InputError
from glskf_dist.io.kinds import looks_like_array
from glskf_dist.io.options import FOR_ARRAYS, FOR_BOTH, ReadOptions, flag
from glskf_dist.io.reading import natural_order, split_name
from glskf_dist.io.record import ATTRIBUTE, OF_ONE_RUN, Record, record_of, variables_of
from glskf_dist.storage.outages import passing_cause
from glskf_dist.storage.paths import is_local, location
from glskf_dist.storage.publish import check_output
from glskf_dist.storage.scratch import scratch_folder

TABLE_SUFFIXES = (
    ".csv",
    ".tsv",
    ".tab",
    ".gz",
    ".bz2",
    ".xz",
    ".zip",
    ".parquet",
    ".pq",
    ".xlsx",
    ".xls",
    ".h5",
    ".hdf5",
)
TEXT_SUFFIXES = (".txt", ".dat", ".prn", ".fwf")


def locate(name: object) -> Path:
    """A local path, or an fsspec URL as a `UPath`."""
    if not isinstance(name, str | os.PathLike | UPath):
        raise InputError(f"a file is given as {type(name).__name__}; give its path or URL")
    return cast(Path, location(name))


def expand(names: Iterable[object]) -> list[Path]:
    """Each file once, in the order given. A glob's matches, and the tables in a folder, are sorted by name."""
    found: dict[str, Path] = {}
    for path in map(locate, names):
        matches = [path] if path.exists() else _matches(path)
        if not matches:
            raise InputError(f"{path} does not exist, and matches no file; check the path")
        for match in matches:
            for file in _tables_in(match) if match.is_dir() and not looks_like_array(match) else [match]:
                found.setdefault(str(file.resolve()), file)
    if not found:
        raise InputError("no file is given; name at least one")
    return list(found.values())


def _sorted(paths: Iterable[Path]) -> list[Path]:
    paths = list(paths)
    return [paths[index] for index in natural_order(list(map(str, paths)))]


def _matches(pattern: Path) -> list[Path]:
    if not glob.has_magic(str(pattern)):
        return []
    if not is_local(pattern):
        fixed = next(parent for parent in pattern.parents if not glob.has_magic(str(parent)))
        return _sorted(fixed.glob("/".join(pattern.parts[len(fixed.parts) :])))
    return _sorted(map(Path, glob.glob(str(pattern), recursive=True)))


def visible(names: Sequence[PurePosixPath]) -> list[PurePosixPath]:
    """The files of a folder or an archive that are not hidden, sorted by name."""
    shown = [name for name in names if not any(part.startswith((".", "_", "~$")) for part in name.parts)]
    return [shown[index] for index in natural_order(list(map(str, shown)))]


def _tables_in(folder: Path) -> list[Path]:
    files = {PurePosixPath(*file.parts[len(folder.parts) :]): file for file in folder.rglob("*") if file.is_file()}
    shown = visible(list(files))
    tables = [name for name in shown if name.suffix.lower() in TABLE_SUFFIXES]
    tables = tables or [name for name in shown if name.suffix.lower() in TEXT_SUFFIXES]
    if not tables:
        raise InputError(f"cannot read {folder}: it is no Zarr store and holds no table; name the files")
    return [files[name] for name in tables]


def _holds_array(path: Path) -> bool:
    try:
        if looks_like_array(path):
            return True
        from glskf_dist.io.tables.formats import holds_table

        return not holds_table(path)
    except OSError as error:
        if passing_cause(error):
            raise
        raise InputError(f"cannot read {path} ({error.strerror or error}); check the path and its rights") from None


def are_tables(paths: Sequence[Path], reading: ReadOptions) -> bool:
    """Also refuses a mixture of files, and options that are for the other kind."""
    others = [path for path in paths if _holds_array(path)]
    if others and len(paths) > 1:
        raise InputError(f"{others[0]} holds an array, and only tables can be joined; give it alone")
    for name in reading.given():
        if name not in FOR_BOTH and (name in FOR_ARRAYS) != bool(others):
            kind = "an array" if others else "a table"
            raise InputError(f"{flag(name)} does not apply to {paths[0]}, which holds {kind}; leave it out")
    return not others


def open_array(path: Path, reading: ReadOptions, earlier: str | None = None) -> xr.Dataset:
    """Open a file that holds arrays. `earlier` is the record of how the archive's earlier input was read."""
    from glskf_dist.io import arrays

    reading = Record.from_text(earlier).options_for(reading, tables=False)
    mask = None if reading.gaps is None else locate(reading.gaps)
    if reading.invert_gaps and mask is None:
        raise InputError("--invert-gaps needs a mask; pass --gaps FILE")
    variables = list(dict.fromkeys(name.strip() for text in reading.variables for name in text.split(",")))
    opened = arrays.open_array(
        path,
        var=reading.var,
        variables=variables,
        dims=reading.dims or None,
        mask=mask,
        missing=reading.missing,
        invert_mask=reading.invert_gaps,
    )
    with ExitStack() as stack:
        dataset = stack.enter_context(opened).copy()
        if reading.start is not None or reading.step is not None:
            dataset = arrays.with_calendar(dataset, reading.start, reading.step, path)
        _add_record(dataset, variables, reading, path)
        dataset.set_close(stack.pop_all().close)
    return dataset


def _add_record(dataset: xr.Dataset, variables: list[str], reading: ReadOptions, path: Path) -> None:
    """Note the options on the variables to fill. An ingested store keeps the record of its own sources, with these."""
    from glskf_dist.io.stores import pick_variable

    if not set(reading.given()) - set(OF_ONE_RUN):
        return
    together = variables_of(dataset)
    chosen = variables or ([] if reading.var else together) or [str(pick_variable(dataset, reading.var, path).name)]
    for name in chosen:
        record = Record.from_text(record_of(dataset[name]))
        given = record.given
        if name in together and (reading.var or variables):  # fewer of a table's variables, which keep their names
            given = replace(given, variables=())
        given = replace(given, **{option: getattr(reading, option) for option in reading.given()})
        given = replace(given, missing=tuple(dict.fromkeys(record.given.missing + reading.missing)))
        if given.variables:
            given = replace(given, value=(), var=None)
        dataset[name].attrs[ATTRIBUTE] = replace(record, given=given).to_text()
    for name in set(together) - set(chosen):
        del dataset[name].attrs[ATTRIBUTE]


def pick_data(dataset: xr.Dataset, name: str | None, path: Path) -> xr.DataArray | xr.Dataset:
    """What to fill: the variable `name`, or those that were read with `--variables`, or else the only one that fits."""
    from glskf_dist.io.stores import pick_variable

    together = [] if name else variables_of(dataset)
    if not together:
        return pick_variable(dataset, name, path)
    return xr.Dataset({key: pick_variable(dataset, key, path) for key in together}, attrs=dataset.attrs)


def guard_output(output: Path, paths: list[Path], reading: ReadOptions, overwrite: bool) -> None:
    """`check_output` against every file that is read, the mask included."""
    read = [*paths, split_name(locate(reading.gaps))[0]] if reading.gaps else paths
    check_output(output, read, overwrite)


def local_folder(output: Path | None) -> Path | None:
    """Where temporary files go: beside a local output, where there is room for it and workers can see it."""
    folder = output.absolute().parent if output is not None and is_local(output) else None
    return folder if folder is not None and folder.is_dir() else None


def write_tables(
    paths: Sequence[Path], reading: ReadOptions, store: Path, scratch: Path | None, earlier: str | None, mark_gaps: bool
) -> None:
    """Write tables as the new Zarr `store`, reading them as the record `earlier` says where `reading` does not."""
    from glskf_dist.io.tables import store as tables

    record = Record.from_text(earlier)
    tables.write_tables(paths, record.options_for(reading, tables=True), record.detected, store, scratch, mark_gaps)


def open_sources(
    paths: Sequence[Path],
    reading: ReadOptions,
    scratch: Path | None = None,
    earlier: str | None = None,
    mark_gaps: bool = False,
) -> tuple[xr.Dataset, str | None]:
    """The data, and the variable to fill if that is settled. Closing the dataset removes its temporary store.

    `earlier` is the record of how the archive's earlier input was read. It says what `reading` leaves out.
    With `mark_gaps`, a gap that a table spells out is +inf, and only an entry with no row is NaN.
    """
    from glskf_dist.io.stores import open_dataset

    if not are_tables(paths, reading):
        reading = Record.from_text(earlier).options_for(reading, tables=False)
        return open_array(paths[0], reading), reading.var
    with ExitStack() as stack:
        folder = stack.enter_context(scratch_folder(scratch))
        write_tables(paths, reading, folder / "tables.zarr", folder, earlier, mark_gaps)
        dataset = open_dataset(folder / "tables.zarr")
        dataset.set_close(stack.pop_all().close)
    return dataset, None
