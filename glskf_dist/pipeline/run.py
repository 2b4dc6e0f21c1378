"""One run from data to a lazy result: check, lay out, screen, choose, plan, solve and label."""

import hashlib
import json
import logging
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from importlib.metadata import version

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client

from glskf_dist.config import Config, ModelSettings
from glskf_dist.errors import ConvergenceWarning, InputError
from glskf_dist.io.chunks import even_chunks
from glskf_dist.pipeline import preflight
from glskf_dist.pipeline.choose import Choice, choose, has_daily_cycle
from glskf_dist.pipeline.fitted import Fitted
from glskf_dist.pipeline.model import Model
from glskf_dist.pipeline.readings import Readings
from glskf_dist.runtime.budget import Budget
from glskf_dist.runtime.checkpoint import Checkpoint
from glskf_dist.runtime.executor import Executor
from glskf_dist.runtime.threads import own_threads
from glskf_dist.screening import FLAG_MEANINGS, FLAG_VALUES, find_suspects, suspect_warning
from glskf_dist.screening.thresholds import BLOCK_ENTRIES
from glskf_dist.seasonal.baseline import Baseline
from glskf_dist.seasonal.reductions import residuals
from glskf_dist.solver.als import Solution, Sweep, solve
from glskf_dist.solver.problem import Problem, build_problem
from glskf_dist.solver.scan import fingerprint
from glskf_dist.solver.tile_store import TileStore, is_shared, temporary_folder
from glskf_dist.solver.tiling import Plan
from glskf_dist.storage.files import Folder
from glskf_dist.tensor.canvas import VARIABLE
from glskf_dist.tensor.fill_mask import wanted_cells, warn_of_empty_cells
from glskf_dist.tensor.layout import Layout, describe_axes, lazy
from glskf_dist.tensor.result import build_result
from glskf_dist.tensor.source import Data, Source

RESULT_VERSION = 2
VERSION = version("glskf-dist")
BY_TASKS = {"array.rechunk.method": "tasks"}  # the other method cannot be run a few chunks at a time

log = logging.getLogger("glskf_dist")


class Run:
    """One fill of one input. Making it checks the input, `fit` chooses and solves, and `result` labels.

    `folder` holds scratch files, and checkpoints if `durable`. With it, or out of core, the data gets even chunks.

    Attributes:
        data: The array that is filled.
        wanted: Which of its gaps are to be filled, or None if all are.
        suspects: Why each reading is kept out of the fit, once `screen` has looked.
    """

    def __init__(
        self,
        data: Data,
        config: Config,
        graphs: Mapping[str, object] | None,
        client: Client | None,
        folder: Folder | None = None,
        durable: bool = True,
    ) -> None:
        self.executor = Executor.find(client, config.solver.worker_wait)
        self.source = Source(data, config, self.executor)
        data = self.source.array
        self.config = config
        self.graphs = graphs
        self.layouts = preflight.check_input(data, config, graphs)
        self.suspects: da.Array | None = None
        self.budget = Budget.of(self.executor, config.solver.dtype, config.solver.device)
        preflight.check_memory(data, self.layouts[0], config, self.budget)
        spills = not self.budget.holds(data.size, config.fill.draws or 0)
        self.checkpoint, scratch = self._folders(folder, durable, spills)
        self.tile_store = TileStore(self.executor, scratch, config.solver.device)
        with dask.config.set(BY_TASKS):
            if folder or scratch:
                data = data.copy(data=self.tile_store.rechunk(lazy(data.data), even_chunks(data)))
            self.data = data
            self.wanted = wanted_cells(data, config.fill, self.tile_store.rechunk)

    def _folders(self, folder: Folder | None, durable: bool, spills: bool) -> tuple[Checkpoint | None, Folder | None]:
        if folder:
            if not is_shared(folder, self.executor):
                raise InputError(f"the workers cannot see {folder}; give a shared folder or a URL")
            return Checkpoint(folder, durable), folder / "scratch" if spills else None
        if not (spills or self.executor.client):
            return None, None
        folder = temporary_folder()
        shared = is_shared(folder, self.executor)
        folder.remove()
        if spills and not shared:
            log.warning(
                "the data is large for the workers' memory, and they cannot see %s, so Dask will spill it; "
                "pass output=, or set Dask's temporary-directory to a shared folder",
                folder,
            )
        return (Checkpoint(folder, durable=False), folder / "scratch" if spills else None) if shared else (None, None)

    def identity(self) -> dict[str, str]:
        """Fingerprints of all that the result depends on."""
        data = hashlib.sha256(repr((self.data.dims, self.data.shape, self.data.dtype.str)).encode())
        for array in (self.data.data, self.wanted):
            data.update(b"" if array is None else fingerprint(array.rechunk(self.data.chunks), self.executor))
        for _, index in sorted(self.data.indexes.items()):  # a store lists its coordinates in any order
            data.update(pd.util.hash_pandas_object(index).to_numpy().tobytes())
        for axis in self.layouts[0].axes:
            for part in (
                (axis.graph.edges.data, axis.graph.edges.indices, axis.graph.edges.indptr) if axis.graph else ()
            ):
                data.update(part.astype(float).tobytes())
        settings = self.config.to_dict()
        del settings["version"], settings["solver"]["device"], settings["solver"]["worker_wait"]
        text = json.dumps(settings, sort_keys=True)
        return {"data": data.hexdigest(), "settings": hashlib.sha256(text.encode()).hexdigest()}

    def screen(self, model: ModelSettings, earlier: xr.DataArray | None = None) -> None:
        """Look for suspect readings, if `model` is the automatic one or the settings ask for it."""
        is_automatic = model.chooses_local_terms or model.baseline is not None
        if self.config.fill.suspect == "trust" and is_automatic:
            self.suspects = da.zeros(self.data.shape, chunks=lazy(self.data.data).chunks, dtype=np.int8)
        elif self.config.fill.suspect != "trust" and (is_automatic or self.config.fill.suspect):
            rechunk = partial(self.tile_store.rechunk, lasting=False)
            executor = self.tile_store.on_threads(min(self.data.size, BLOCK_ENTRIES), "float32").executor
            flags = find_suspects(self.data, executor, earlier, rechunk)
            self.suspects = self.tile_store.rechunk(flags, lazy(self.data.data).chunks)

    def warn_of_suspects(self, suspects: da.Array | None) -> None:
        replaced = self.config.fill.suspect == "replace"
        if suspects is not None and (text := suspect_warning(suspects, self.data, self.executor, replaced)):
            log.warning("%s", text)

    def readings(self, layout: Layout) -> Readings:
        """The readings in `layout`, without the suspects. An infinity stays, to be refused."""
        values = lazy(self.data.data)
        if self.suspects is not None:
            values = values.astype(np.result_type(values.dtype, np.float32))
            values = da.map_blocks(_without_suspects, values, self.suspects.rechunk(values.chunks), meta=values._meta)
        return Readings(values, self.wanted, layout, self.tile_store)

    def _choose(self) -> tuple[Readings, Choice]:
        config = self.config
        if found := self.checkpoint and self.checkpoint.read("choice"):
            log.info("resuming with the model that was chosen")
            chosen = Config.from_dict(found[0]["settings"])
            config = replace(config, model=chosen.model, solver=replace(config.solver, cg_tol=chosen.solver.cg_tol))
            self.screen(config.model)
            layout = preflight.layout_of(self.data, describe_axes(self.data, self.graphs), config.model)
            return self.readings(layout), Choice(config, found[0]["trials"])
        self.screen(config.model)
        for layout in self.layouts:
            readings = self.readings(layout)
            if layout is self.layouts[-1] or has_daily_cycle(readings, config):
                break
        choice = choose(readings, config, self.checkpoint)
        if self.checkpoint and self.checkpoint.durable:
            self.checkpoint.write("choice", {"settings": choice.config.to_dict(), "trials": choice.trials})
        return readings, choice

    def _plan(self, problem: Problem, layout: Layout, shape: Sequence[int]) -> Plan:
        """Stored tiles keep their shape, on whatever cluster the run goes on."""
        solver = self.config.solver
        self.budget = Budget.of(self.executor, solver.dtype, solver.device)  # workers may have joined meanwhile
        found = self.checkpoint and self.checkpoint.read("plan")
        budget = Budget(**found[0]) if found else self.budget
        plan = preflight.plan_of(problem, layout, self.config, budget, shape)
        plan.check(self.budget, layout.names)
        if self.checkpoint:
            self.checkpoint.write("plan", asdict(budget))
        log.info("plan: %s", preflight.describe(plan, layout.names, self.budget, bool(self.tile_store.scratch)))
        return plan

    @own_threads()
    def fit(self) -> Fitted:
        """Screen the readings, complete the settings, fit the baseline, and solve."""
        with dask.config.set(BY_TASKS):
            warn_of_empty_cells(self.data, self.wanted, self.executor)
            readings, choice = self._choose()
            self.warn_of_suspects(self.suspects)
            model = choice.config.model
            baseline = None
            if model.baseline:
                series = readings.places_of(model.baseline)
                readings.take_roots(series, model.baseline.roots)
                baseline = readings.baseline(series, model.baseline.seasonal)
            problem = build_problem(model, readings.layout.axes, readings.search_data.summary.units)
            return self.solve(readings, baseline, problem, choice)

    @own_threads()
    def solve(self, readings: Readings, baseline: Baseline | None, problem: Problem, choice: Choice) -> Fitted:
        """Solve `problem` for what `baseline` leaves of the readings."""
        layout = readings.layout
        units = problem.units
        values = readings.values if baseline is None else residuals(readings.values, baseline, units)
        solution = self.solve_tensor(layout.fold(values), layout, problem, choice.config)
        per_mode = units.scale ** (1 / len(layout.axes))
        factors = {layout.names[place]: solution.factors[place].values * per_mode for place in np.argsort(layout.order)}
        history = pd.DataFrame(solution.history)
        model = Model(choice.config, factors, units.mean, history, pd.DataFrame(choice.trials), solution.converged)
        return Fitted(readings, units, baseline, solution, model)

    def solve_tensor(self, tensor: da.Array, layout: Layout, problem: Problem, config: Config) -> Solution[da.Array]:
        """Plan the tiles and run the solver. A fit that does not converge is warned of."""
        plan = self._plan(problem, layout, tensor.shape)
        report = partial(_log_sweep, config.solver.tol)
        solution = solve(tensor, problem, config.solver, plan, self.tile_store, self.checkpoint, report)
        if not solution.converged:
            warnings.warn(_unconverged(solution.history[-1], config), ConvergenceWarning, stacklevel=8)
        return solution

    @own_threads()
    def result(self, fitted: Fitted) -> xr.Dataset:
        """The lazy result, in the form of the input."""
        data = self.data
        names = list(map(str, data[VARIABLE].to_numpy())) if VARIABLE in data.dims else [str(data.name)]
        suspects = None
        if self.suspects is not None:
            meanings = {"flag_values": np.array(FLAG_VALUES, np.int8), "flag_meanings": FLAG_MEANINGS}
            suspects = xr.Variable(data.dims, self.suspects, meanings)
        with dask.config.set(BY_TASKS):
            estimates = fitted.estimates(names)
            attributes = _attributes(fitted.model)
            is_plain = fitted.baseline is None
            result = build_result(data, estimates, suspects, self.wanted, self.source.fill, attributes, is_plain)
            return self.source.label(result)


def _without_suspects(values: np.ndarray, suspects: np.ndarray) -> np.ndarray:
    return np.where((suspects != 0) & np.isfinite(values), np.nan, values) if suspects.any() else values


@own_threads()
def impute_in_memory(
    data: Data, config: Config, graphs: Mapping[str, object] | None, client: Client | None
) -> xr.Dataset:
    """The result of a run that stores nothing. It is lazy if `data` is."""
    run = Run(data, config, graphs, client)
    result = run.result(run.fit())
    if run.source.array.chunks is None:
        fields = {name: array.variable for name, array in result.data_vars.items() if array.chunks}
        arrays = run.executor.compute(*(field.data for field in fields.values()))
        return result.assign({name: fields[name].copy(data=array) for name, array in zip(fields, arrays, strict=True)})
    return result


def _log_sweep(tol: float, sweep: Sweep) -> None:
    message = "sweep %d (%s): objective %.6g, change %.1e"
    log.info(
        message, sweep.sweep, sweep.stage, sweep.objective, sweep.change, extra={"change": sweep.change, "tol": tol}
    )


def _unconverged(last: Sweep, config: Config) -> str:
    solver = config.solver
    if last.cg_residual > solver.cg_tol and last.cg_steps == solver.max_cg_steps:
        return (
            f"the fit did not converge: the local system's residual is {last.cg_residual:.1e}, above cg_tol = "
            f'{solver.cg_tol:g}; raise solver.max_cg_steps or gamma, or set solver.dtype = "float64"'
        )
    return (
        f"the fit did not converge in {last.sweep} sweeps: the last change was {last.change:.1e}, against tol = "
        f"{solver.tol:g}; raise solver.max_sweeps or solver.tol"
    )


def _attributes(model: Model) -> dict[str, object]:
    """Plain numbers and text only, which both Zarr and NetCDF can store."""
    settings = model.config.model
    numbers = {
        name: getattr(settings, name) for name in ("rank", "rho", "gamma") if getattr(settings, name) is not None
    }
    coverage = {"coverage": model.config.fill.coverage} if settings.spread or settings.correction else {}
    return {
        "glskf_format": RESULT_VERSION,
        "glskf_version": VERSION,
        "converged": int(model.converged),
        "sweeps": len(model.history),
        **numbers,
        **coverage,
        "history": json.dumps(model.history.to_dict("list")),
        "settings": json.dumps(model.config.to_dict()),
    }
