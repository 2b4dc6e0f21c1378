"""`update`: add new time steps and late readings to a stored result, with the model that it holds."""

import json
import logging
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from glskf_dist.config import Config, SolverSettings
from glskf_dist.engine.folder import Folder
from glskf_dist.engine.runner import Runner
from glskf_dist.errors import InputError
from glskf_dist.io.layout import check_data
from glskf_dist.io.locations import Location, location
from glskf_dist.io.publishing import Claim
from glskf_dist.io.stored_model import StoredModel
from glskf_dist.io.stores import open_dataset
from glskf_dist.model.problem import Units, build_problem
from glskf_dist.running import BY_TASKS, RESULT_VERSION, Run
from glskf_dist.updating import journal
from glskf_dist.updating.merging import Merged
from glskf_dist.updating.windows import Window, carried_over, windows_around

log = logging.getLogger("glskf_dist")


def update(
    store: str | PathLike[str],
    new: xr.DataArray,
    *,
    graphs: Mapping[str, Any] | None = None,
    client: Any = None,
    device: str = SolverSettings.device,
    worker_wait: float = SolverSettings.worker_wait,
) -> xr.Dataset:
    """Add `new` to the result in `store`, and fill the time steps that it bears on.

    Doing it twice changes nothing. If it is cut short, the next call finishes it.

    Args:
        store: The path or URL of a Zarr store that `impute` wrote.
        new: Readings with the store's dimensions: later time steps, or late or corrected readings for stored ones.
            NaN never erases a reading. Sensors that it lacks count as missing.
        graphs: Only for a store that holds none, as those of format 1 do not.
        client, device, worker_wait: As for `impute` and its `solver` table.

    Returns:
        The updated result, read lazily from `store`.
    """
    path = location(store)
    check_data(new)
    if not path.exists():
        raise InputError(f"{path} does not exist; make it with glskf impute first")
    with Claim(path) as claim, dask.config.set(BY_TASKS):
        journal.settle(claim)
        work = Folder(claim.folder) / "update-work"
        try:
            with open_dataset(path) as result:
                _update(claim, result, new, graphs, Runner.find(client, worker_wait), device, work)
        finally:
            work.remove()
            journal.settle(claim)
    return open_dataset(path)


def _settings(result: xr.Dataset, path: Location, **solver: Any) -> Config:
    if not (path / "zarr.json").exists() or "settings" not in result.attrs or "observed" not in result:
        raise InputError(f"{path} is no result in Zarr; give a store that glskf impute wrote")
    if result.attrs.get("glskf_format", 1) > RESULT_VERSION:
        raise InputError(f"{path} has result format {result.attrs['glskf_format']}; upgrade glskf-dist to update it")
    if result.attrs.get("unstored_mask"):
        raise InputError(f"{path} was filled under a mask that it does not hold; name a coordinate in fill.where")
    settings = json.loads(result.attrs["settings"])
    settings["solver"] |= solver
    return Config.from_dict(settings)


def _update(
    claim: Claim,
    result: xr.Dataset,
    new: xr.DataArray,
    graphs: Mapping[str, Any] | None,
    runner: Runner,
    device: str,
    work: Folder,
) -> None:
    config, stored = (
        _settings(result, claim.target, device=device, worker_wait=runner.worker_wait),
        StoredModel.read(claim.target),
    )
    graphs = {**(stored.graphs if stored else {}), **(graphs or {})}
    merged = Merged(result, new, runner)
    if not len(merged.changed):
        log.info("%s already holds these readings", claim.target)
        return
    labels = journal.encoded_labels(result, merged)
    fields = {str(name): merged.lengthened(array.data) for name, array in result.data_vars.items()}
    revised, converged = np.zeros(len(merged.times), dtype=bool), True
    for window in windows_around(merged.changed, merged.times, folded=config.model.fold == merged.dim):
        first, last = merged.times[[window.revised.start, window.revised.stop - 1]]
        log.info("filling %s to %s", first, last)
        part = _fill(merged, window, config, stored, graphs, runner, work)
        converged &= bool(part.attrs["converged"])
        revised[window.revised] = True
        for name, array in fields.items():
            fields[name] = _spliced(array, part[name].data, merged.axis, window.revised)
    journal.write(claim, fields, labels, merged.axis, revised, converged, runner)
    log.info("added %d time steps, and revised %d", merged.added, revised.sum() - merged.added)


def _fill(
    merged: Merged,
    window: Window,
    config: Config,
    stored: StoredModel | None,
    graphs: Mapping[str, Any],
    runner: Runner,
    work: Folder,
) -> xr.Dataset:
    """The ordinary solver on the window. Of the factors, only that of time is fitted anew."""
    data = merged.readings(window.seen)
    config, moving = carried_over(config, data, merged.dim)
    run = Run(data, config, graphs, runner.client, work / str(window.seen.start), durable=False)
    (layout,) = run.layouts
    subject, known = run.subject(layout), {}
    if stored:
        subject = replace(subject, summary=subject.summary._replace(units=Units(stored.mean, stored.scale)))
        known = {layout.index_of(name): factor for name, factor in stored.factors.items() if name != moving}
    problem = replace(build_problem(config.model, layout.axes, subject.summary.units), known_factors=known)
    result = run.result(run.solve(layout, subject, config, problem, []))
    return result.isel(
        {merged.dim: slice(*(end - window.seen.start for end in (window.revised.start, window.revised.stop)))}
    )


def _spliced(array: da.Array, part: da.Array, axis: int, span: slice) -> da.Array:
    before, after = (array[(slice(None),) * axis + (side,)] for side in (slice(span.start), slice(span.stop, None)))
    return da.concatenate([piece for piece in (before, part.astype(array.dtype), after) if piece.size], axis=axis)
