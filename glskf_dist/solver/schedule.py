"""What each sweep of Algorithm 1 does, and when a fit ends. All of it follows from the history so far."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from glskf_dist.config import SolverSettings
from glskf_dist.solver.problem import Problem
from glskf_dist.solver.solution import Sweep

MAX_NOISE = 200  # times gamma. A warm-up that assumes more can shrink the CP part to zero, where it would stay.
OVER_RELAXATION = 1.6  # any step below twice the exact one still lowers the objective
NEAR_THE_END = 4  # times tol: after such a change the next sweep may be the last, which needs a full solve
SHARE_OF_CHANGE = 0.03  # a loose local solve errs by at most this share of the last sweep's change
MAX_TOL_FACTOR = 50  # and by at most so many times cg_tol
ROUNDING = 300  # times the dtype's epsilon: the least residual that CG can be asked for


class SweepSteps(NamedTuple):
    """The steps of one sweep."""

    fits_factors: bool
    rho: float
    relaxation: float = 1.0
    learns_covariances: bool = False  # the empirical ones
    fits_local_part: bool = False
    local_tol: float = 0.0


@dataclass
class Schedule:
    """The warm-up (the paper's first K_0 sweeps), the joint sweeps, and the rule that ends them."""

    problem: Problem
    settings: SolverSettings
    history: list[Sweep] = field(default_factory=list)

    @property
    def joint_sweeps(self) -> int:
        return sum(sweep.stage == "joint" for sweep in self.history)

    @property
    def _settled(self) -> bool:
        return bool(self.history) and self.history[-1].change <= self.settings.tol

    @property
    def _is_one_solve(self) -> bool:
        """With no factors and no covariance to update after the warm-up, one local solve ends the fit."""
        problem = self.problem
        keeps_factors = problem.keeps_warm_factors and len(self.history) > self.joint_sweeps
        return (not problem.rank or keeps_factors) and not problem.is_empirical

    @property
    def warming(self) -> bool:
        """Whether the next sweep fits the global part alone."""
        if not self.problem.terms:
            return True
        length = min(self.settings.warmup, self.settings.max_sweeps - 1) if self.problem.rank else 0
        return len(self.history) < length and not self._settled and not self.joint_sweeps

    @property
    def converged(self) -> bool:
        if not self.history or self.history[-1].cg_residual > self.settings.cg_tol:
            return False
        if self.problem.terms and not self.joint_sweeps:
            return False
        return self._settled or self._is_one_solve

    @property
    def finished(self) -> bool:
        """Whether the fit has converged, has used up its sweeps, or has had a local solve fail."""
        if not self.history:
            return False
        failed = self.history[-1].cg_residual > max(self.settings.cg_tol, self._local_tol(self.history[:-1]))
        return self.converged or failed or len(self.history) >= self.settings.max_sweeps

    def next_sweep(self, residual_variance: float) -> SweepSteps:
        """The steps of the next sweep, given the variance that the last one left, in the data's units."""
        problem = self.problem
        if self.warming:
            # An empirical covariance will grow to the residual's variance, so the warm-up weighs the prior against
            # noise of that size. Else the CP part overfits, and the joint sweeps undo that only slowly.
            noise = min(residual_variance / problem.gamma, MAX_NOISE) if problem.is_empirical else 0.0
            relaxation = OVER_RELAXATION if len(self.history) >= 2 else 1.0
            return SweepSteps(fits_factors=True, rho=problem.rho * (1 + noise), relaxation=relaxation)
        # The first joint sweep takes the warm-up's factors. After a settled one, only its loose solve is to finish.
        moves = self.joint_sweeps > 0 and not self._settled
        return SweepSteps(
            fits_factors=moves and problem.rank > 0,
            rho=problem.rho,
            learns_covariances=moves and problem.is_empirical,
            fits_local_part=True,
            local_tol=self._local_tol(self.history),
        )

    def _local_tol(self, before: Sequence[Sweep]) -> float:
        """The tolerance after the sweeps `before`. While an empirical covariance moves, more digits would be lost."""
        settings = self.settings
        if self._is_one_solve:
            return settings.cg_tol
        # A solve looser than `tol` would hide the change between sweeps; but rounding sets a floor.
        final = min(settings.cg_tol, max(settings.tol, ROUNDING * float(np.finfo(settings.dtype).eps)))
        change = before[-1].change if before and before[-1].stage == "joint" else 1.0
        last = change <= NEAR_THE_END * settings.tol or len(before) + 1 >= settings.max_sweeps
        if last or not self.problem.is_empirical:
            return final
        return max(final, min(MAX_TOL_FACTOR * settings.cg_tol, SHARE_OF_CHANGE * change))
