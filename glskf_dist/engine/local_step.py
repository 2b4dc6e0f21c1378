"""The local step across tiles: flexible CG on the driver, preconditioned by solves inside the tiles.

Each tile solves the dual system on its window and keeps its own part (restricted additive Schwarz).
The residual is that of the whole system, so the answer does not depend on the tiling.
"""

import logging
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from glskf_dist.engine.halo import Halos, cut_out
from glskf_dist.engine.runner import constant
from glskf_dist.engine.tensor import Nodes, TiledTensor, field
from glskf_dist.linalg.arrays import Array, namespace
from glskf_dist.linalg.kronecker import KroneckerSum
from glskf_dist.model.local import LocalSystem
from glskf_dist.model.problem import LocalTerm
from glskf_dist.model.tile import Local, Tile, inner, local_targets, squares

SEAM_MARGIN = 3  # the residual gathers at the seams, so its norm must be smaller for the same worst entry
HALO_TOL = 1e-3  # with halos, a tile's solve is not worth more digits than this
QUIET_SECONDS = 2

log = logging.getLogger("glskf_dist")


class Outcome(NamedTuple):
    steps: int
    residual: float  # relative to the right-hand side


def _system(terms: Sequence[LocalTerm], window: Sequence[np.ndarray], gamma: float, weights: Array) -> LocalSystem:
    return LocalSystem([term.restrict(window).product for term in terms], gamma, weights)


def _zero(tile: Tile) -> Local:
    zeros = namespace(tile.values).zeros_like(tile.values)
    return Local(zeros, zeros)


def _spread(system: LocalSystem, dual: Array, core: Any) -> Local:
    return Local(cut_out(dual, core), cut_out(system.covariance.multiply(dual), core))


def _spread_term(terms: Sequence[LocalTerm], index: int, window: Sequence[np.ndarray], dual: Array, core: Any) -> Array:
    return cut_out(KroneckerSum([terms[index].restrict(window).product], dual).multiply(dual), core)


def _schwarz(system: LocalSystem, residual: Array, core: Any, tol: float) -> Array:
    return cut_out(system.solve(residual, tol), core)


def _residual(tile: Tile, targets: Array, local: Local, gamma: float) -> Array:
    return targets - local.field * (tile.weights > 0) - gamma * local.dual


def _coupling(left: Local, right: Local, gamma: float) -> float:
    """left' (O K O' + gamma I) right. A dual is zero in the gaps, which does the masked slicing."""
    return inner(left.dual, right.field) + gamma * inner(left.dual, right.dual)


def _line_sums(search: Local, last: Local | None, residual: Array, gamma: float) -> np.ndarray:
    overlap = _coupling(search, last, gamma) if last else 0.0
    return np.array([inner(search.dual, residual), _coupling(search, search, gamma), overlap])


def _add(base: Local, step: float, direction: Local) -> Local:
    return Local(base.dual + step * direction.dual, base.field + step * direction.field)


def _scale(local: Local, step: float) -> Local:
    return Local(step * local.dual, step * local.field)


class LocalStep:
    """The dual z and the local part K_R z on the workers, and the solver that updates them."""

    def __init__(self, tensor: TiledTensor, terms: Sequence[LocalTerm], gamma: float) -> None:
        self.tensor, self.gamma = tensor, gamma
        self.halos = Halos(tensor.plan)
        self.windows = [constant(tensor.plan.window(index)) for index in tensor.plan.tiles]
        self.state, self.stale = tensor.keep(_zero, tensor.tiles), False
        self._use(terms)

    def _use(self, terms: Sequence[LocalTerm]) -> None:
        self.terms, self.shared_terms = terms, self.tensor.runner.share(terms)
        weights = self.halos.gather(self.tensor.map(field("weights"), self.tensor.tiles))
        self.systems = self.tensor.keep(_system, self.shared_terms, self.windows, self.gamma, weights)

    def _spread(self, duals: Nodes) -> list[Delayed]:
        """The Kronecker product of zero-padded duals: exchange halos, multiply, slice."""
        return self.tensor.keep(_spread, self.systems, self.halos.gather(duals), self.halos.cores)

    def solve(self, factor_rows: Nodes, tol: float, max_steps: int) -> Outcome:
        """Fit the local part to what the global part leaves, starting from the last dual."""
        tensor, gamma = self.tensor, self.gamma
        targets = tensor.keep(local_targets, tensor.tiles, factor_rows)
        size = tensor.total(squares, targets) ** 0.5
        if size == 0:
            self.state = tensor.keep(_zero, tensor.tiles)
            return Outcome(0, 0.0)
        if self.stale:
            # A dual fitted under another covariance has about the right shape but the wrong size.
            slope, own, _ = map(float, tensor.total(_line_sums, self.state, None, targets, gamma))
            self.state, self.stale = tensor.keep(_scale, self.state, slope / own if own else 0.0), False
        if self.halos.needed:
            tol /= SEAM_MARGIN
        direction: Any = None
        steps, curvature, spoke = 0, 1.0, time.monotonic()
        while True:
            residuals = tensor.keep(_residual, tensor.tiles, targets, self.state, gamma)
            relative = tensor.total(squares, residuals) ** 0.5 / size
            if relative <= tol or steps == max_steps:
                return Outcome(steps, relative)
            if time.monotonic() - spoke > QUIET_SECONDS:
                progress, spoke = {"change": relative, "tol": tol}, time.monotonic()
                log.info("local solve: step %d, residual %.1e", steps, relative, extra=progress)
            steps += 1
            tile_tol = max(0.7 * tol / relative, HALO_TOL if self.halos.needed else 0.0)
            search = self._spread(
                tensor.map(_schwarz, self.systems, self.halos.gather(residuals), self.halos.cores, tile_tol)
            )
            # The preconditioner is neither fixed nor symmetric, so each direction is made conjugate to the last.
            slope, own, overlap = map(float, tensor.total(_line_sums, search, direction, residuals, gamma))
            direction = tensor.keep(_add, search, -overlap / curvature, direction) if direction else search
            curvature = own - overlap**2 / curvature
            if not curvature > 0:
                return Outcome(steps, relative)
            self.state = tensor.keep(_add, self.state, slope / curvature, direction)

    def update_empirical(self, data_scale: float) -> None:
        """Set each empirical covariance to that of its term's local part.

        As in the paper, it is in the data's units and sets the term's scale. Where a term has several, only
        the first does: the scale would otherwise compound.
        """
        tensor, terms = self.tensor, list(self.terms)
        duals = tensor.map(field("dual"), self.state)
        for index, term in enumerate(self.terms):
            if len(terms) == 1:
                part = tensor.map(field("field"), self.state)
            elif term.empirical:
                windows = self.halos.gather(duals)
                part = tensor.keep(_spread_term, self.shared_terms, index, self.windows, windows, self.halos.cores)
            covariances = list(term.covariances)
            for axis in term.empirical:
                fresh = tensor.covariance(part, axis)
                variance = fresh.diagonal().mean()
                if variance > 1e-20:
                    covariances[axis] = fresh * (data_scale**2 if axis == term.empirical[0] else 1 / variance)
            terms[index] = replace(term, covariances=covariances)
        self._use(terms)
        self.state, self.stale = self._spread(duals), True
