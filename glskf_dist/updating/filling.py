"""Filling a window of time with the model that a store holds."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from glskf_dist.config import Config
from glskf_dist.engine.folder import Folder
from glskf_dist.engine.runner import Runner
from glskf_dist.errors import InputError
from glskf_dist.io.locations import Location
from glskf_dist.io.publishing import Claim
from glskf_dist.io.stored_model import StoredModel
from glskf_dist.model.problem import Units, build_problem
from glskf_dist.running import RESULT_VERSION, Run
from glskf_dist.updating.merging import Merged
from glskf_dist.updating.windows import Window, carried_over, windows_around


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


class Filler:
    """Use it in a `with` block, whose end removes the files that its lazy results read."""

    def __init__(
        self, claim: Claim, result: xr.Dataset, graphs: Mapping[str, Any] | None, runner: Runner, device: str
    ) -> None:
        self.config = _settings(result, claim.target, device=device, worker_wait=runner.worker_wait)
        self.stored, self.runner = StoredModel.read(claim.target), runner
        self.graphs = {**(self.stored.graphs if self.stored else {}), **(graphs or {})}
        self.work = Folder(claim.folder) / "update-work"

    def __enter__(self) -> "Filler":
        return self

    def __exit__(self, *_: object) -> None:
        self.work.remove()

    def windows(self, merged: Merged, steps: np.ndarray) -> list[Window]:
        return list(windows_around(steps, merged.times, folded=self.config.model.fold == merged.dim))

    def fill(self, merged: Merged, window: Window) -> xr.Dataset:
        """The ordinary solver on the window. Of the factors, only that of time is fitted anew."""
        data, stored, first = merged.readings(window.seen), self.stored, window.seen.start
        config, moving = carried_over(self.config, data, merged.dim)
        run = Run(data, config, self.graphs, self.runner.client, self.work / str(first), durable=False)
        (layout,) = run.layouts
        subject, known = run.subject(layout), {}
        if stored:
            subject = replace(subject, summary=subject.summary._replace(units=Units(stored.mean, stored.scale)))
            known = {layout.index_of(name): factor for name, factor in stored.factors.items() if name != moving}
        problem = replace(build_problem(config.model, layout.axes, subject.summary.units), known_factors=known)
        result = run.result(run.solve(layout, subject, config, problem, []))
        return result.isel({merged.dim: slice(window.revised.start - first, window.revised.stop - first)})
