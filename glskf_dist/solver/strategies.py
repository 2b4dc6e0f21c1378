"""The three ways to solve the dual system on one tile, and the choice among them."""

import math
import sys
from collections.abc import Sequence

from glskf_dist.linalg.backend import Array, dot, namespace
from glskf_dist.linalg.banded import NARROW
from glskf_dist.linalg.bases import EIGEN_LIMIT, is_mirrored
from glskf_dist.linalg.cg import MatvecResult, Operator, conjugate_gradients
from glskf_dist.linalg.covariance import Covariance, Stationary, identity
from glskf_dist.linalg.gap_system import GapSystem
from glskf_dist.linalg.kronecker import Product, scaled
from glskf_dist.linalg.products import FEW_ROWS, PASS_COST
from glskf_dist.linalg.reading_system import FEW_READINGS
from glskf_dist.linalg.spectral import approximate
from glskf_dist.linalg.vecchia import vecchia_factor
from glskf_dist.linalg.vecchia_rows import VecchiaFactor
from glskf_dist.solver.dual_cg import CGInfo, DualProblem, OneTile, add_scaled_state, zero_state
from glskf_dist.solver.local_system import LocalSystem, Workspace
from glskf_dist.solver.tile import LocalState, Tile

MAX_INNER_STEPS = 2000  # of the CG inside a tile
FEW_STEPS = 15  # not worth a preconditioner

# When to solve through the gaps. Costs are in multiply-adds of a GEMM for each entry.
GAP_ROTATIONS = 300  # into and out of the eigenbases, in a typical solve
COSINE_COST = 200
VECCHIA_GAIN = 10  # on tapered kernels, how many times the preconditioner shortens plain CG
FEW_LAYERS = 64  # a longer dense mode may have eigenvalues too large for a few neighbours to precondition

# How far the spectral approximation is trusted.
MISFIT_IN_TOLS = 100  # the misfit touches only the weakest directions of a term
MAX_MISFIT = 0.02
GAP_ACCURACY = 0.01  # of the start that it gives to CG on the readings
POLISHING_STEPS = 30
GAP_MARGIN = 10  # the error gathers in a few long outages, so its norm must be smaller for the same worst entry
BROAD_MARGIN = 4  # where broad steps have removed much of that error first


class PlainCG:
    """CG on the readings, for a well-conditioned system. The other strategies build on it."""

    def __init__(self, system: LocalSystem) -> None:
        self.system = system
        self.factor: VecchiaFactor | None = None

    def __sizeof__(self) -> int:
        """The bulk of the memory held, so that a worker knows when to spill."""
        return self.system.readings.flat_indices.nbytes + self.system.readings.bits.nbytes + sys.getsizeof(self.factor)

    def name(self, tol: float | None) -> str:
        """The method, for the log. `tol` is that of `solve_tile`, or None if the tile has a halo."""
        return "plain CG"

    def _preconditioner(self, workspace: Workspace) -> Operator | None:
        return None

    def approximate(
        self, workspace: Workspace, rhs: Array, tol: float, max_steps: int = MAX_INNER_STEPS
    ) -> tuple[Array, Array]:
        """An approximate dual and its residual, which aims at `tol` times `rhs`. All are vectors over the readings."""
        return conjugate_gradients(
            workspace.multiply,
            rhs,
            residual_norm=tol * dot(rhs, rhs) ** 0.5,
            max_steps=max_steps,
            precondition=self._preconditioner(workspace),
        )

    def solve_window(self, rhs: Array, tol: float) -> Array:
        """`approximate` for a tensor that is zero in the gaps: this tile's share of the Schwarz preconditioner."""
        workspace = Workspace(self.system, rhs)
        dual, _ = self.approximate(workspace, self.system.readings.take(rhs), tol)
        return workspace.pad(dual)

    def solve_tile(
        self, tile: Tile, targets: Array, start: LocalState | None, stale: bool, tol: float, max_steps: int
    ) -> tuple[LocalState, CGInfo]:
        """The whole local step of a tile with no halo. A `stale` start was fitted under another covariance.

        It iterates on vectors over the readings, and then checks the residual on the tensors that it returns.
        """
        system = self.system
        gamma = system.gamma
        take = system.readings.take
        workspace = Workspace(system, targets)

        def precondition(residual: Array, accuracy: float) -> LocalState:
            dual, left = self.approximate(workspace, residual, accuracy)
            return LocalState(dual, residual - left - gamma * dual)

        def at_readings(state: LocalState) -> LocalState:
            return LocalState(take(state.dual), take(state.values))

        def on_tile(dual: Array) -> LocalState:
            padded = workspace.pad(dual)
            return LocalState(padded, workspace.apply_covariance(padded))

        rhs = take(targets)
        readings = Tile(rhs, namespace(rhs).ones_like(rhs))
        problem = DualProblem(OneTile(), readings, rhs, gamma, precondition)
        known = zero_state(readings) if start is None else at_readings(start)
        if stale:
            known = problem.rescaled(
                LocalState(known.dual, workspace.multiply(known.dual).product - gamma * known.dual)
            )
        found, info = problem.solve(known, tol, max_steps)
        steps = info.steps
        state = on_tile(found.dual)
        while True:
            workspace = Workspace(system, targets)  # `state` lies in the tensors of the last one
            known = at_readings(state)
            found, info = problem.solve(known, tol, max_steps - steps)
            if not info.steps:
                return state, CGInfo(steps, info.residual)
            # Iterative refinement: K_R is applied to the correction only, so that its rounding shrinks with it.
            state = add_scaled_state(state, 1, on_tile(found.dual - known.dual))
            steps += info.steps


class VecchiaCG(PlainCG):
    """CG on the readings, preconditioned by predicting each from a few earlier neighbours: for short kernels."""

    def __init__(self, system: LocalSystem, factor: VecchiaFactor) -> None:
        super().__init__(system)
        self.factor: VecchiaFactor = factor

    def name(self, tol: float | None) -> str:
        return "CG with a Vecchia preconditioner"

    def _preconditioner(self, workspace: Workspace) -> Operator:
        def precondition(residual: Array) -> MatvecResult:
            return self.factor.apply(residual, self.system.readings, workspace.spare)

        return precondition


class ThroughGaps(PlainCG):
    """CG on the gaps, under the spectral approximation: for covariances with a few huge eigenvalues.

    Where the terms share their eigenvectors on all modes but one, the approximation is exact and gives the answer.
    Else it gives a start, which CG on the readings polishes.
    """

    def __init__(self, system: LocalSystem, products: Sequence[Product], weights: Array) -> None:
        super().__init__(system)
        xp = namespace(weights)
        noise = scaled([identity(size) for size in system.shape], system.gamma)
        self.coupled_axis, spectral, self.misfit = approximate([*products, noise], weights)
        gaps = xp.flatnonzero(~xp.moveaxis(weights > 0, self.coupled_axis, 0))
        self.gaps = GapSystem(spectral, gaps, sum(map(_is_smooth, zip(*products, strict=True))) > 1)

    def __sizeof__(self) -> int:
        gaps = self.gaps
        arrays = [gaps.gaps, gaps.rows, gaps.unit, *gaps.model.roots, *gaps.model.inverses]
        return super().__sizeof__() + sum(array.nbytes for array in arrays)

    def _is_exact(self, tol: float) -> bool:
        return self.misfit <= min(MISFIT_IN_TOLS * tol, MAX_MISFIT)

    def name(self, tol: float | None) -> str:
        return "CG on the gaps" if tol is not None and self._is_exact(tol) else "CG on the gaps, then on the readings"

    def _to_front(self, tensor: Array) -> Array:
        xp = namespace(tensor)
        return xp.ascontiguousarray(xp.moveaxis(tensor, self.coupled_axis, 0))

    def _from_front(self, tensor: Array) -> Array:
        xp = namespace(tensor)
        return xp.ascontiguousarray(xp.moveaxis(tensor, 0, self.coupled_axis))

    def approximate(
        self, workspace: Workspace, rhs: Array, tol: float, max_steps: int = POLISHING_STEPS
    ) -> tuple[Array, Array]:
        padded_start = self._from_front(self.gaps.dual(self._to_front(workspace.pad(rhs)), GAP_ACCURACY))
        start = self.system.readings.take(padded_start)
        # What the approximation gets wrong lies mostly in a few strong directions, which plain CG removes first.
        change, residual = conjugate_gradients(
            workspace.multiply,
            rhs - workspace.multiply(start).product,
            residual_norm=tol * dot(rhs, rhs) ** 0.5,
            max_steps=max_steps,
        )
        return start + change, residual

    def solve_tile(
        self, tile: Tile, targets: Array, start: LocalState | None, stale: bool, tol: float, max_steps: int
    ) -> tuple[LocalState, CGInfo]:
        if not self._is_exact(tol):
            return super().solve_tile(tile, targets, start, stale, tol, max_steps)
        observed = tile.weights > 0
        guess = targets if start is None else namespace(targets).where(observed, targets, start.values)
        margin = BROAD_MARGIN if self.gaps.cap else GAP_MARGIN
        found = self.gaps.complete_exactly(self._to_front(guess), tol / margin, max_steps, warm=start is not None)
        dual = self._from_front(found.dual) * observed
        # R comes from the completed tensor: K_R z would multiply the dual's error by the largest eigenvalue.
        state = LocalState(dual, self._from_front(found.tensor) - self.system.gamma * dual)
        return state, CGInfo(found.steps, found.residual * margin)


Strategy = PlainCG | VecchiaCG | ThroughGaps


def choose_strategy(
    products: Sequence[Product], gamma: float, weights: Array, factor: VecchiaFactor | None = None
) -> Strategy:
    """The way that should solve the `LocalSystem` of these arguments fastest, ready to use.

    `factor` is that of a strategy for the same readings and nearly the same covariance, which spares building one.
    """
    system = LocalSystem(products, gamma, weights)
    largest_eigenvalue = sum(math.prod(matrix.norm_bound() for matrix in product) for product in products)
    observed_fraction = len(system.readings) / weights.size
    # The steps of plain CG grow as the root of the condition number.
    steps = 3 * math.sqrt(1 + observed_fraction * largest_eigenvalue / gamma)
    if _gaps_are_cheaper(products, steps * system.covariance.cost, observed_fraction):
        return ThroughGaps(system, products, weights)
    if steps > FEW_STEPS:
        return VecchiaCG(system, factor or vecchia_factor(products, gamma, system.readings, weights))
    return PlainCG(system)


def _is_short(matrix: Covariance) -> bool:
    tapered = isinstance(matrix, Stationary) and matrix.reach <= min(NARROW, matrix.size // 2)
    return tapered or matrix.shape[0] <= FEW_ROWS


def _is_smooth(matrices: Sequence[Covariance]) -> bool:
    """Whether the terms' matrices on one mode look like stationary kernels, of which some tie neighbours together."""
    if matrices[0].shape[0] <= FEW_ROWS or not any(matrix.reach for matrix in matrices):
        return False
    return all(isinstance(matrix, Stationary) or is_mirrored(matrix.to_dense()) for matrix in matrices)


def _is_field(product: Product) -> bool:
    """Whether the term is stationary and smooth along two modes or more, and any other mode is short."""
    smooth = sum(isinstance(matrix, Stationary) and matrix.reach > 0 for matrix in product)
    return smooth > 1 and all(isinstance(matrix, Stationary) or matrix.shape[0] <= FEW_LAYERS for matrix in product)


def _gaps_are_cheaper(products: Sequence[Product], plain_cost: float, observed_fraction: float) -> bool:
    """Whether solving through the gaps should beat CG on the readings, which would cost `plain_cost` unaided."""
    # Fewer readings lie further apart, which conditions their system better and that of the gaps worse.
    if observed_fraction <= FEW_READINGS and any(map(_is_field, products)):
        return False
    matrices = [matrix for product in products for matrix in product]
    sizes = [matrix.shape[0] for matrix in products[0]]
    lacks_basis = any(matrix.shape[0] > EIGEN_LIMIT and not isinstance(matrix, Stationary) for matrix in matrices)
    if lacks_basis or min(sizes) > EIGEN_LIMIT:
        return False
    if all(map(_is_short, matrices)) and max(sizes) > FEW_ROWS:
        plain_cost /= VECCHIA_GAIN
    rotation = sum(2 * ((size if size <= EIGEN_LIMIT else COSINE_COST) + PASS_COST) for size in sizes)
    return GAP_ROTATIONS * rotation < plain_cost
