"""The driver: Algorithm 1 of the paper, on a tiled tensor."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from glskf_dist.config import SolverSettings
from glskf_dist.engine.local_step import LocalStep, Outcome
from glskf_dist.engine.plan import plan_tiles
from glskf_dist.engine.runner import Runner
from glskf_dist.engine.tensor import TiledTensor, field
from glskf_dist.model import tile
from glskf_dist.model.cp import reconstruct
from glskf_dist.model.factors import CovariancePrior, Factor, Prior, balance, initial_factors
from glskf_dist.model.problem import Problem

EMPIRICAL_SHRINKAGE = 0.1
OVER_RELAXATION = 1.6  # any step below twice the exact one still lowers the objective
LOOSENING = 60  # times cg_tol, for a solve whose empirical covariance has just changed by all of its size


class Sweep(NamedTuple):
    """One line of a fit's history. The objective is the paper's, in the data's units."""

    sweep: int
    stage: str  # "global" while only the CP part is fitted, then "joint"
    objective: float
    change: float
    cg_steps: int
    cg_residual: float


@dataclass(frozen=True)
class Solution:
    """A fit in standardised units. The two parts are lazy, and read tiles that stay on the workers."""

    factors: list[Factor]
    history: list[Sweep]
    converged: bool
    tiles: int
    global_part: da.Array
    local_part: da.Array


def solve(
    values: da.Array,
    problem: Problem,
    settings: SolverSettings,
    runner: Runner,
    tile_lengths: Mapping[int, int] | None = None,
    report: Callable[[Sweep], None] | None = None,
) -> Solution:
    plan = plan_tiles(values.shape, problem, runner.threads, tile_lengths or {})
    tensor = TiledTensor(values, plan, problem.units, settings.dtype, runner)
    priors = [prior or _empirical_prior(tensor, axis) for axis, prior in enumerate(problem.priors)]
    factors = initial_factors(priors, problem.rank, settings.seed)
    warmup = min(settings.warmup, settings.max_sweeps - 1) if problem.rank else 0
    cg_tol = min(settings.cg_tol, max(settings.tol, 300 * np.finfo(settings.dtype).eps))
    empirical = any(term.empirical for term in problem.terms)

    local: LocalStep | None = None
    state: Any = None
    estimates: Any = None
    history: list[Sweep] = []
    converged, drift, rho = False, float(empirical), problem.rho
    observed = tensor.total(tile.squares, tensor.map(field("weights"), tensor.tiles))
    targets = tensor.keep(tile.factor_targets, tensor.tiles, None)
    for sweep in range(settings.max_sweeps):
        if problem.rank:
            for axis, grams, rhs in tensor.factor_statistics(targets, factors):
                start = factors[axis].values
                factors[axis] = priors[axis].solve(grams, rhs, rho, start, 10 * settings.cg_tol)
                if sweep >= 2 and local is None:
                    factors[axis] = priors[axis].factor(start + OVER_RELAXATION * (factors[axis].values - start))
            factors = balance(factors)
        rows = tensor.rows(factors)

        outcome = Outcome(0, 0.0)
        if problem.terms and sweep >= warmup:
            if local is None:
                if problem.amplitude:
                    tensor.tiles = tensor.keep(tile.with_amplitude, tensor.tiles, rows, *problem.amplitude)
                local = LocalStep(tensor, problem.terms, problem.gamma)
            elif empirical:
                drift = local.update_empirical(problem.units.scale)
            outcome = local.solve(rows, cg_tol * max(1.0, LOOSENING * min(drift, 1.0) ** 2), settings.max_cg_steps)
            state = local.state
            if problem.rank:
                targets = tensor.keep(tile.factor_targets, tensor.tiles, state)

        previous, estimates = estimates, tensor.keep(tile.estimate, tensor.tiles, rows, state)
        misfit, local_norm, moved, size = tensor.total(tile.sweep_sums, tensor.tiles, state, estimates, previous)
        penalty = problem.rho * sum(factor.norms.sum() for factor in factors) + problem.gamma * local_norm
        objective = float(misfit + penalty) / 2 * problem.units.scale**2
        # The data has unit variance, so the floor only matters to a fit that has shrunk to nothing.
        change = float(np.sqrt(moved / max(size, 1e-6)))
        if not np.isfinite(objective):
            raise FloatingPointError(f'sweep {sweep + 1} overflowed; set solver.dtype = "float64" or raise gamma')
        history.append(Sweep(sweep + 1, "joint" if local else "global", objective, change, *outcome))
        if report:
            report(history[-1])

        rho = problem.rho
        if problem.terms and local is None:
            if empirical:
                # An empirical covariance will grow to the residual's variance, so the warm-up weighs the prior
                # against noise of that size. Else the CP part overfits, and the joint sweeps undo that slowly.
                rho *= 1 + misfit / observed * problem.units.scale**2 / problem.gamma
            warmup = sweep + 1 if change <= settings.tol else warmup
            continue
        solved = outcome.residual <= settings.cg_tol
        stuck = not solved and outcome.steps == settings.max_cg_steps
        # With no factors and no covariance to update, one local solve is the whole fit.
        converged = solved and (change <= settings.tol or not (problem.rank or empirical))
        if converged or stuck:
            break

    global_part = tensor.assemble(tensor.map(reconstruct, rows, tensor.map(field("values"), tensor.tiles)))
    local_part = tensor.assemble(tensor.map(tile.local_part, tensor.tiles, state))
    return Solution(factors, history, converged, len(plan.tiles), global_part, local_part)


def _empirical_prior(tensor: TiledTensor, axis: int) -> Prior:
    """The correlation between the data's rows along a mode, with gaps at the mean, shrunk toward the identity."""
    covariance = tensor.covariance(tensor.map(field("values"), tensor.tiles), axis)
    spread = np.sqrt(np.maximum(covariance.diagonal(), 1e-20))
    correlation = (1 - EMPIRICAL_SHRINKAGE) * covariance / np.outer(spread, spread)
    np.fill_diagonal(correlation, 1.0)
    return CovariancePrior(correlation)
