"""The driver: Algorithm 1 of the paper, on a tiled tensor."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from threadpoolctl import threadpool_limits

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
SMALL_FIT = 2**20  # entries
OVER_RELAXATION = 1.6  # any step below twice the exact one still lowers the objective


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
    global_part: da.Array
    local_part: da.Array


class _Fit:
    """The state of a fit, and the steps that change it. Factors are on the driver, all else on the workers."""

    def __init__(self, tensor: TiledTensor, problem: Problem, settings: SolverSettings) -> None:
        self.tensor, self.problem, self.settings = tensor, problem, settings
        self.priors = [prior or _empirical_prior(tensor, axis) for axis, prior in enumerate(problem.priors)]
        self.factors = initial_factors(self.priors, problem.rank, settings.seed)
        if not tensor.total(tile.squares, tensor.map(field("values"), tensor.tiles)):  # constant data: zero is exact
            self.factors = [Factor(0 * factor.values, 0 * factor.norms) for factor in self.factors]
        self.rows = tensor.rows(self.factors)
        self.local: LocalStep | None = None
        self.outcome = Outcome(0, 0.0)
        self.history: list[Sweep] = []
        self.observed = tensor.total(tile.squares, tensor.map(field("weights"), tensor.tiles))
        self.misfit = 0.0
        self.estimates: Any = None
        self.targets: Any = None

    @property
    def local_state(self) -> Any:
        return self.local.state if self.local else None

    def factor_step(self, rho: float, relaxation: float = 1.0) -> None:
        tensor, factors = self.tensor, self.factors
        self.targets = self.targets or tensor.keep(tile.factor_targets, tensor.tiles, self.local_state)
        for axis, grams, rhs in tensor.factor_statistics(self.targets, factors):
            start, prior = factors[axis].values, self.priors[axis]
            factors[axis] = prior.solve(grams, rhs, rho, start, min(0.1, 300 * self.settings.cg_tol))
            if relaxation != 1:
                factors[axis] = prior.factor(start + relaxation * (factors[axis].values - start))
        self.factors = balance(factors)
        self.rows = tensor.rows(self.factors)

    def begin_local_part(self) -> LocalStep:
        tensor, problem = self.tensor, self.problem
        if problem.amplitude:
            tensor.tiles = tensor.keep(tile.with_amplitude, tensor.tiles, self.rows, *problem.amplitude)
        self.local = LocalStep(tensor, problem.terms, problem.gamma)
        return self.local

    def local_step(self) -> None:
        assert self.local
        settings = self.settings
        # A solve looser than `tol` would hide the change between sweeps; but rounding sets a floor.
        tol = min(settings.cg_tol, max(settings.tol, 300 * float(np.finfo(settings.dtype).eps)))
        self.outcome, self.targets = self.local.solve(self.rows, tol, settings.max_cg_steps), None

    def measure(self) -> Sweep:
        tensor, problem, state, previous = self.tensor, self.problem, self.local_state, self.estimates
        self.estimates = tensor.keep(tile.estimate, tensor.tiles, self.rows, state)
        self.misfit, local_norm, moved, size = tensor.total(
            tile.sweep_sums, tensor.tiles, state, self.estimates, previous
        )
        penalty = problem.rho * sum(factor.norms.sum() for factor in self.factors) + problem.gamma * local_norm
        objective = float(self.misfit + penalty) / 2 * problem.units.scale**2
        if not np.isfinite(objective):
            raise FloatingPointError('the fit overflowed; set solver.dtype = "float64" or raise gamma')
        # The data has unit variance, so the floor only matters to a fit that has shrunk to nothing.
        change = float(np.sqrt(moved / max(size, 1e-6)))
        stage = "joint" if self.local else "global"
        self.history.append(Sweep(len(self.history) + 1, stage, objective, change, *self.outcome))
        return self.history[-1]


def _sweeps(fit: _Fit) -> Iterator[bool]:
    """Algorithm 1. After each sweep, yield whether the fit has converged."""
    problem, settings = fit.problem, fit.settings
    empirical = any(term.empirical for term in problem.terms)

    def global_sweep() -> bool:
        # An empirical covariance will grow to the residual's variance, so the warm-up weighs the prior against
        # noise of that size. Else the CP part overfits, and the joint sweeps undo that only slowly.
        noise = fit.misfit / fit.observed * problem.units.scale**2 / problem.gamma if empirical else 0.0
        fit.factor_step(problem.rho * (1 + noise), OVER_RELAXATION if len(fit.history) >= 2 else 1.0)
        return fit.measure().change <= settings.tol

    while not problem.terms:
        yield global_sweep()
    for _ in range(min(settings.warmup, settings.max_sweeps - 1) if problem.rank else 0):
        settled = global_sweep()
        yield False
        if settled:
            break

    local = fit.begin_local_part()
    while True:
        fit.local_step()
        change, solved = fit.measure().change, fit.outcome.residual <= settings.cg_tol
        # With no factors and no covariance to update, one local solve is the whole fit.
        yield solved and (change <= settings.tol or not (problem.rank or empirical))
        if not solved:
            return
        if problem.rank:
            fit.factor_step(problem.rho)
        if empirical:
            local.update_empirical(problem.units.scale)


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
    with _blas_threads(values.size, problem, runner):
        fit, converged = _Fit(tensor, problem, settings), False
        for converged in itertools.islice(_sweeps(fit), settings.max_sweeps):
            if report:
                report(fit.history[-1])
            if converged:
                break
    global_part = tensor.assemble(tensor.map(reconstruct, fit.rows, tensor.map(field("values"), tensor.tiles)))
    local_part = tensor.assemble(tensor.map(tile.local_part, tensor.tiles, fit.local_state))
    return Solution(fit.factors, fit.history, converged, global_part, local_part)


def _blas_threads(entries: int, problem: Problem, runner: Runner) -> AbstractContextManager[Any]:
    """One BLAS thread for a small fit with no large dense product: its GEMMs are too short to repay the waiting."""
    dense = any(isinstance(m, np.ndarray) and len(m) > 64 for term in problem.terms for m in term.covariances)
    if runner.client or dense or entries > SMALL_FIT:
        return nullcontext()
    return threadpool_limits(1, user_api="blas")


def _empirical_prior(tensor: TiledTensor, axis: int) -> Prior:
    """The correlation between the data's rows along a mode, with gaps at the mean, shrunk toward the identity."""
    covariance = tensor.covariance(tensor.map(field("values"), tensor.tiles), axis)
    spread = np.sqrt(np.maximum(covariance.diagonal(), 1e-20))
    correlation = (1 - EMPIRICAL_SHRINKAGE) * covariance / np.outer(spread, spread)
    np.fill_diagonal(correlation, 1.0)
    return CovariancePrior(correlation)
