"""Changing a store in place, safely.

The new chunks and metadata are written beside the store, under the names they will have in it. A mark in the store
then commits them, and they are moved in. Moving can be repeated, so whoever finds the mark finishes the job.
"""

import json
import os
import warnings
from collections.abc import Mapping

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from glskf_dist.engine.folder import PARTIAL, Folder
from glskf_dist.engine.runner import Runner
from glskf_dist.errors import InputError
from glskf_dist.io.locations import Location, zarr_store
from glskf_dist.io.publishing import Claim, remove
from glskf_dist.io.stores import PENDING, quiet_zarr
from glskf_dist.updating.merging import Merged
from glskf_dist.writing import MARK, write_chunks

FORMAT_VERSION = 1
JOURNAL = "update"


def encoded_labels(result: xr.Dataset, merged: Merged) -> dict[str, np.ndarray]:
    """The coordinates along time, as the numbers that the store holds."""
    labels = {}
    for name, stored in result.coords.items():
        if merged.added and merged.dim in stored.dims:
            variable = merged.coordinate(str(name))
            variable.encoding = {key: stored.encoding[key] for key in ("units", "calendar") if key in stored.encoding}
            with warnings.catch_warnings(action="ignore"):
                encoded = xr.coders.CFDatetimeCoder().encode(variable)
            values = encoded.to_numpy().astype(stored.encoding.get("dtype", encoded.dtype))
            if not ((values == encoded.to_numpy()) | (values != values)).all():
                raise InputError(f'the store cannot hold the new values of "{name}" exactly; give them on its steps')
            labels[str(name)] = values
    return labels


def _copy_of(store: Location, journal: Location, name: str, shape: tuple[int, ...]) -> zarr.Array:
    """An array like the store's, with the new shape and no chunk yet."""
    metadata = json.loads((store / name / MARK).read_bytes()) | {"shape": list(shape)}
    with Folder(journal / name).writer(MARK) as file:
        file.write(json.dumps(metadata).encode())
    return zarr.open_array(zarr_store(journal / name), mode="r+")


def write(
    claim: Claim,
    fields: Mapping[str, da.Array],
    labels: Mapping[str, np.ndarray],
    axis: int,
    revised: np.ndarray,
    converged: bool,
    runner: Runner,
) -> None:
    """Write and commit the chunks of `fields` that hold a step which is `revised` along `axis`."""
    store, journal = claim.target, claim.folder / JOURNAL
    with quiet_zarr():
        for name, values in labels.items():
            _copy_of(store, journal / "store", name, values.shape)[...] = values
        stored = {name: _copy_of(store, journal / "store", name, array.shape).chunks for name, array in fields.items()}
    if len(set(stored.values())) > 1:
        raise InputError(f"the variables of {store} have different chunks; write it again with equal ones")
    arrays = {name: array.rechunk(stored[name]) for name, array in fields.items()}
    write_chunks(
        arrays, journal / "store", Folder(journal / "done"), runner, lambda region: revised[region[axis]].any()
    )
    claim.lock.check()
    Folder(store).write(PENDING, {"version": FORMAT_VERSION, "converged": converged})


def settle(claim: Claim) -> None:
    """Move a committed update into the store, and discard one that is not."""
    store, journal = Folder(claim.target), Folder(claim.folder / JOURNAL / "store")
    if claim.target.is_dir() and PENDING in store.names():
        header = store.read(PENDING)[0]
        if header["version"] > FORMAT_VERSION or not (claim.folder / JOURNAL).exists():
            raise InputError(
                f"the update of {store} that was cut short cannot be finished; it needs its folder {claim.folder}, "
                "and the release that began it"
            )
        names = [path.removeprefix(journal.path) for path in journal.fs.find(journal.path) if PARTIAL not in path]
        # Metadata last. A reader of the consolidated metadata sees the old length until the very end.
        for name in sorted(names, key=lambda name: name.endswith(MARK)):
            if store.local:
                os.makedirs(os.path.dirname(store.path + name), exist_ok=True)
                os.replace(journal.path + name, store.path + name)
            else:
                store.fs.cp_file(journal.path + name, store.path + name)
        with quiet_zarr():
            if not header["converged"]:
                zarr.open_group(zarr_store(claim.target), mode="r+").attrs["converged"] = 0
            zarr.consolidate_metadata(zarr_store(claim.target))
        (claim.target / PENDING).unlink()
    remove(claim.folder / JOURNAL)
