"""A finished fit, and the estimates that follow from it in the data's own units and shape."""

from dataclasses import dataclass, replace

import dask.array as da
import numpy as np

from glskf_dist.automatic.intervals import half_width
from glskf_dist.automatic.tuning import NOISE_FLOOR
from glskf_dist.config import Correction
from glskf_dist.correction.applying import Corrector, corrected, view_of
from glskf_dist.correction.partners import find_partners
from glskf_dist.errors import InputError
from glskf_dist.kernels import build
from glskf_dist.pipeline.count_draws import without_negatives
from glskf_dist.pipeline.model import Model
from glskf_dist.pipeline.readings import Readings
from glskf_dist.pipeline.stored_model import StoredModel
from glskf_dist.seasonal.baseline import Baseline
from glskf_dist.seasonal.reductions import fit_shared, in_data_units
from glskf_dist.solver.draws import draw_errors
from glskf_dist.solver.problem import Standardisation
from glskf_dist.solver.solution import Solution
from glskf_dist.tensor.result import Estimates


@dataclass(frozen=True)
class Fitted:
    """The `solution` for some `readings`. With a `baseline`, it is that of (Y - B) / A."""

    readings: Readings
    units: Standardisation
    baseline: Baseline | None
    solution: Solution[da.Array]
    model: Model

    def stored(self) -> StoredModel:
        layout = self.readings.layout
        pairs = zip(layout.names, self.solution.factors, strict=True)
        factors = {name: factor.values for name, factor in pairs if factor.values.size}
        stored = StoredModel(self.units.mean, self.units.scale, factors, layout.canvas.graphs)
        return stored.with_baseline(self.baseline, layout.canvas) if self.baseline else stored

    def estimates(self, variable_names: list[str]) -> Estimates:
        """Lazy arrays in the input's shape. `variable_names` label the dimension "variable", if there is one."""
        config, canvas = self.model.config, self.readings.layout.canvas
        baseline = self.baseline and self._with_floors(self.baseline, variable_names)
        if baseline and config.model.correction:
            found = self._corrected(baseline, config.model.correction)
        else:
            found = self._plain(baseline)
        draws = self._draws(found.fill, baseline)
        if self.readings.is_root.any():
            found = self._squared(found)
            draws = list(map(self.readings.in_data, draws))
        arrays = (None if array is None else canvas.collect(array) for array in found[:-1])
        return Estimates(*arrays, da.stack(list(map(canvas.collect, draws))) if draws else None)  # type: ignore[arg-type,call-arg]

    def _squared(self, roots: Estimates) -> Estimates:
        in_data = self.readings.in_data
        global_part = in_data(roots.global_part)
        fill = in_data(roots.fill)
        lower, upper = (None if bound is None else in_data(bound) for bound in (roots.lower, roots.upper))
        return Estimates(global_part, fill - global_part, fill, lower, upper)

    def _with_floors(self, baseline: Baseline, variable_names: list[str]) -> Baseline:
        """A `fill.min` below zero lifts the floor."""
        lows = np.array([self.model.config.fill.bounds_of(name)[0] for name in variable_names])
        lifted = (np.isfinite(lows) & (lows < 0))[self.readings.layout.canvas.named_variables() % len(lows)]
        return replace(
            baseline, levels=replace(baseline.levels, floor=np.where(lifted, -np.inf, baseline.levels.floor))
        )

    def _plain(self, baseline: Baseline | None) -> Estimates:
        """The solver's own parts, with the intervals of settings of format 2."""
        config, layout, solution, units = self.model.config, self.readings.layout, self.solution, self.units
        dtype = np.result_type(self.readings.values.dtype, solution.local_part.dtype)
        global_part, local_part = (
            layout.unfold(part).astype(dtype) for part in (solution.global_part, solution.local_part)
        )
        if baseline:
            global_part = in_data_units(global_part, baseline, centred=True)
            local_part = in_data_units(local_part, baseline, centred=False)
        else:
            global_part = global_part * units.scale + units.mean
            local_part = local_part * units.scale
        fill = global_part + local_part
        if not config.model.spread:
            return Estimates(global_part, local_part, fill)
        values, standard = layout.fold(self.readings.values), solution.global_part + solution.local_part
        executor = self.readings.tile_store.executor
        width = half_width(values, standard, units, config.model.spread, layout.axes, config.fill.coverage, executor)
        width = layout.unfold(width)
        return Estimates(global_part, local_part, fill, fill - width, fill + width)

    def _corrected(self, baseline: Baseline, correction: Correction) -> Estimates:
        config, readings, solution = self.model.config, self.readings, self.solution
        model, layout = config.model, readings.layout
        assert model.baseline
        if not model.local or not model.gamma:
            raise InputError("model.correction needs the local terms that it was learned with; choose the model anew")
        view = view_of(correction, layout.canvas.names)
        variables = layout.canvas.variables(readings.places_of(model.baseline))
        weights = [term.weight * NOISE_FLOOR / model.gamma for term in model.local]
        partners = None
        if view.across is not None:
            axis = layout.canvas.axes[view.across]
            partners = find_partners(weights, [build.covariance(t.modes.get(axis.name, ()), axis) for t in model.local])
        shared = None
        if (
            baseline.seasons
            and not model.rank
            and readings.values.size > (variables.max() + 1) * readings.values.shape[-1]
        ):
            shared = fit_shared(readings.values, baseline, variables, readings.tile_store.executor)
        deviation = float(np.sqrt(sum(weights[1:]) or weights[0]))
        settings = correction, config.fill.coverage, view
        corrector = Corrector(*settings, baseline, variables, partners, deviation, shared, config.solver.device)
        estimate = layout.unfold(solution.global_part + solution.local_part if model.rank else solution.local_part)
        low_rank = layout.unfold(solution.global_part) if model.rank else None
        global_part, fill, lower, upper = corrected(readings.values, estimate, low_rank, corrector)
        return Estimates(global_part, fill - global_part, fill, lower, upper)

    def _draw_errors(self) -> list[da.Array]:
        """Each draw of the standardised error, on the canvas. A blend of two blocks' draws would be too tame."""
        config = self.model.config
        if not config.fill.draws:
            return []
        model = config.model
        variance = model.correction.variance * NOISE_FLOOR / model.gamma if model.correction and model.gamma else None
        errors = draw_errors(self.solution.tiles, config.solver, config.fill.draws, variance)
        return [self.readings.layout.unfold(draw, blend=False) for draw in errors]

    def _draws(self, fill: da.Array, baseline: Baseline | None) -> list[da.Array]:
        errors = [draw.astype(fill.dtype).rechunk(fill.chunks) for draw in self._draw_errors()]
        if baseline is None:
            return [fill + error * self.units.scale for error in errors]
        correction = self.model.config.model.correction
        if correction and baseline.seasons:  # Its factor was measured on series that have readings.
            is_dark = baseline.seasons.readings[..., None] == 0
            errors = [error * np.where(is_dark, correction.variance**-0.5, 1).astype(fill.dtype) for error in errors]
        errors = [in_data_units(error, baseline, centred=False) for error in errors]
        floor = baseline.levels.floor.astype(fill.dtype)
        draws = [da.maximum(fill + error, floor) for error in errors]
        is_count = (baseline.levels.multiplies > 0) & np.isfinite(floor)
        if not (draws and correction and correction.modes and is_count.any()):
            return draws
        # The correction leans towards the median, which lies below the mean of a small count. The solver does not.
        mean = self._plain(baseline).fill.astype(fill.dtype).rechunk(fill.chunks)
        gaps = da.isnan(self.readings.values)
        axis = self.readings.layout.canvas.names.index(correction.modes[0])
        return [
            da.where(is_count, without_negatives(mean + error, gaps, axis), draw)
            for error, draw in zip(errors, draws, strict=True)
        ]
