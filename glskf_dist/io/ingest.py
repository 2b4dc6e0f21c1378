"""`ingest`: turn the files that people have into a chunked store with named dimensions."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import xarray as xr

from glskf_dist.io import sources
from glskf_dist.io.encodings import INGESTED
from glskf_dist.io.options import ReadOptions
from glskf_dist.io.reading import NETCDF_SUFFIXES
from glskf_dist.storage.publish import staged


def ingest(
    files: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    output: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    **options: object,
) -> None:
    """Write tables, or one array file, as a Zarr store; or as NetCDF if `output` ends in `.nc`.

    Tables become one variable of (sensor, time), or one for each of `variables`. What
    was understood goes to the logger `glskf_dist`.

    Args:
        files: A path, URL, glob or folder, or a list of them.
        overwrite: Replace `output`, once the new one is complete.
        options: The reading options of `glskf ingest`, such as `time="stamp"`, `id=["site", "lane"]`,
            `value="speed"`, `variables=["flow", "speed"]` and `missing=[0]`. Whatever is left out is detected.

    Raises:
        InputError: A file cannot be read, or can be read in two ways. Nothing is written.
    """
    reading = ReadOptions.from_mapping(options)
    target = sources.locate(output)
    paths = sources.expand(files if isinstance(files, Iterable) and not isinstance(files, str) else [files])
    sources.guard_output(target, paths, reading, overwrite)
    write_input(paths, reading, target)


def write_input(
    paths: Sequence[Path], reading: ReadOptions, target: Path, earlier: str | None = None, mark_gaps: bool = False
) -> None:
    """Write the files as `target`, replacing it. The last two arguments are those of `sources.open_sources`."""
    scratch = sources.local_folder(target)
    if sources.are_tables(paths, reading) and target.suffix.lower() not in NETCDF_SUFFIXES:
        with staged(target) as draft:
            sources.write_tables(paths, reading, draft, scratch, earlier, mark_gaps)
        return
    from glskf_dist.io.stores import write_dataset  # it imports Dask, which tables do without

    dataset, name = sources.open_sources(paths, reading, scratch, earlier, mark_gaps)
    with dataset:
        data = sources.pick_data(dataset, name, paths[0])
        chosen = [data.name] if isinstance(data, xr.DataArray) else list(data.data_vars)
        # Smaller variables, such as a land mask, stay for --where. Rivals go, so that the store needs no --var.
        result = dataset[[key for key in dataset.data_vars if key in chosen or dataset[key].ndim < len(data.dims)]]
        write_dataset((result if data.chunks else result.chunk("auto")).assign_attrs(INGESTED), target)
