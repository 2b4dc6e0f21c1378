"""`impute` and `fit`: check the input, complete the settings, run the solver, label the result."""

import json
import logging
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import version
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from glskf_dist.config import Config
from glskf_dist.engine.als import Solution, Sweep, solve
from glskf_dist.engine.runner import Runner
from glskf_dist.engine.scan import scan
from glskf_dist.errors import ConvergenceWarning, InputError
from glskf_dist.fitted import Model
from glskf_dist.io.controls import wanted_cells
from glskf_dist.io.layout import FOLDED_NAMES, Layout, build_layout, check_data, describe_axes, foldable
from glskf_dist.io.result import build_result, clashing_names
from glskf_dist.kernels import build
from glskf_dist.model.problem import build_problem
from glskf_dist.selection.choose import Subject, choose, has_daily_cycle
from glskf_dist.selection.intervals import check_spread, half_width

RESULT_VERSION = 1
VERSION = version("glskf-dist")

log = logging.getLogger("glskf_dist")


@dataclass(frozen=True)
class _Run:
    layout: Layout
    subject: Subject
    wanted: da.Array | None
    solution: Solution
    model: Model


def impute(
    data: xr.DataArray, config: Config | None = None, *, graphs: Mapping[str, Any] | None = None, client: Any = None
) -> xr.Dataset:
    """Fill the gaps in `data`.

    Args:
        data: Two or more named dimensions, backed by NumPy or Dask. NaN marks a gap.
        config: The settings. Without them, the model is chosen from the observed values.
        graphs: Dimension name -> adjacency weights in the dimension's order, or a table of labelled edges.
        client: A Dask client. Without one, the active client is used, or else this process.

    Returns:
        `filled`, `observed`, `global_part` and `local_part`, and from the automatic model `lower` and `upper`.
        The attributes hold the `settings` used, as JSON, and whether the fit `converged`.
        The result is lazy if `data` is, and then needs the client until it is computed or written.

    Raises:
        InputError: The data or the settings cannot be used.
    """
    run = _run(data, config, graphs, client)
    config, layout, (mean, scale) = run.model.config, run.layout, run.subject.summary.units
    global_part = run.solution.global_part.astype(float) * scale + mean
    local_part = run.solution.local_part.astype(float) * scale
    width = None
    if spread := config.model.spread:
        width = half_width(run.subject.values, global_part + local_part, spread, layout.axes, config.fill.coverage)
        width = layout.from_tensor(width)
    parts = layout.from_tensor(global_part), layout.from_tensor(local_part)
    result = build_result(data, *parts, width, run.wanted, config.fill, _attributes(run.model))
    if data.chunks is None:
        arrays = run.subject.runner.compute(*(variable.data for variable in result.data_vars.values()))
        return result.copy(data=dict(zip(result.data_vars, arrays, strict=True)))
    return result


def fit(
    data: xr.DataArray, config: Config | None = None, *, graphs: Mapping[str, Any] | None = None, client: Any = None
) -> Model:
    """Fit the model to `data`, and return its factors, settings and history. The arguments are those of `impute`."""
    return _run(data, config, graphs, client).model


@xr.register_dataarray_accessor("glskf")
class Accessor:
    """`data.glskf.impute()` and `data.glskf.fit()`."""

    def __init__(self, data: xr.DataArray) -> None:
        self._data = data

    def impute(
        self, config: Config | None = None, *, graphs: Mapping[str, Any] | None = None, client: Any = None
    ) -> xr.Dataset:
        return impute(self._data, config, graphs=graphs, client=client)

    def fit(
        self, config: Config | None = None, *, graphs: Mapping[str, Any] | None = None, client: Any = None
    ) -> Model:
        return fit(self._data, config, graphs=graphs, client=client)


def as_config(config: Any) -> Config:
    if config is None or isinstance(config, Config):
        return config or Config()
    if isinstance(config, Mapping):
        return Config.from_dict(config)
    raise InputError(f"config is a {type(config).__name__}; make it with Config.from_toml or Config.from_dict")


def _run(data: xr.DataArray, config: Config | None, graphs: Mapping[str, Any] | None, client: Any) -> _Run:
    config, runner = as_config(config), Runner.find(client)
    layouts, wanted = check_input(data, config, graphs), wanted_cells(data, config.fill)
    for layout in layouts:
        subject = _subject(data, layout, wanted, runner)
        if layout is layouts[-1] or has_daily_cycle(subject, config):
            break
    config = replace(config, model=replace(config.model, fold=layout.folded))

    choice = choose(subject, config)
    config, units = replace(config, model=choice.model), subject.summary.units
    problem = build_problem(config.model, layout.axes, units)
    lengths = {layout.index_of(name): length for name, length in config.solver.tiles.items()}
    solution = solve(subject.values, problem, config.solver, runner, lengths, partial(_log_sweep, config.solver.tol))
    if not solution.converged:
        warnings.warn(_unconverged(solution.history[-1], config), ConvergenceWarning, stacklevel=3)

    names, per_mode = [axis.name for axis in layout.axes], units.scale ** (1 / len(layout.axes))
    factors = {names[place]: solution.factors[place].values * per_mode for place in np.argsort(layout.order)}
    tables = pd.DataFrame(solution.history), pd.DataFrame(choice.trials)
    return _Run(layout, subject, wanted, solution, Model(config, factors, units.mean, *tables, solution.converged))


def check_input(data: xr.DataArray, config: Config, graphs: Mapping[str, Any] | None) -> list[Layout]:
    """Refuse whatever can be refused without reading the values.

    Returns the layout; or a folded and a plain one, where the automatic model may choose between them.
    """
    check_data(data)
    if clashes := clashing_names(data):
        raise InputError(f'the data has a coordinate "{clashes[0]}", which is a variable of the result; rename it')
    wanted_cells(data, config.fill)
    axes, model = describe_axes(data, graphs), config.model
    folds = [model.fold]
    if model.fold is None and model.chooses_local_terms and (fold := foldable(data)):
        named = {*model.factors, *config.solver.tiles}
        folds = [None] if fold in named else [fold] if named & set(FOLDED_NAMES) else [fold, None]
    as_given = {name for name, kernels in model.kernels() for k in kernels if k.kind in ("given", "empirical")}
    layouts = [build_layout(data, axes, fold, as_given) for fold in folds]
    _check_settings(config, layouts[0])
    return layouts


def _subject(data: xr.DataArray, layout: Layout, wanted: da.Array | None, runner: Runner) -> Subject:
    if layout.grid and wanted is None:  # slots that no timestamp has are not gaps of the user's
        wanted = da.ones(data.shape, dtype=np.float32)
    values, mask = layout.to_tensor(data.data), None if wanted is None else layout.to_tensor(wanted)
    return Subject(values, mask, layout.axes, scan(values, runner), runner)


def _check_settings(config: Config, layout: Layout) -> None:
    model = config.model
    for name, kernels in model.kernels():
        axis = layout.axes[layout.index_of(name)]
        if any(kernel.kind == "empirical" for kernel in kernels) and name in config.solver.tiles:
            raise InputError(f'"{name}" has an empirical covariance and cannot be cut; remove it from solver.tiles')
        for kernel in kernels:
            build.check(kernel, axis)
    for name in config.solver.tiles:
        layout.index_of(name)
    if model.spread:
        check_spread(model.spread, layout.axes)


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


def _attributes(model: Model) -> dict[str, Any]:
    """Plain numbers and text only, which both Zarr and NetCDF can store."""
    settings = model.config.model
    numbers = {
        name: getattr(settings, name) for name in ("rank", "rho", "gamma") if getattr(settings, name) is not None
    }
    coverage = {"coverage": model.config.fill.coverage} if settings.spread else {}
    return {
        "glskf_format": RESULT_VERSION,
        "glskf_version": VERSION,
        "converged": int(model.converged),
        "sweeps": len(model.history),
        **numbers,
        **coverage,
        "settings": json.dumps(model.config.to_dict()),
    }
