"""The kernels from which the automatic model mixes each mode's covariance, and where each term starts."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from glskf_dist.config import Kernel, KernelSum
from glskf_dist.kernels import build
from glskf_dist.kernels.axis import Axis
from glskf_dist.linalg.bases import EIGEN_LIMIT
from glskf_dist.linalg.covariance import Matrix, Stationary, to_dense

# The variances with which the four terms start. Where the local part has to hold the cycles, the terms are: what
# repeats from day to day, slow residuals, fast residuals, and noise. Else the first holds only the slowest residuals.
WITH_CYCLES = (0.6, 0.2, 0.1, 0.05)
WITHOUT_CYCLES = (0.1, 0.25, 0.4, 0.15)
SCALES = {"exponential": (2, 8, 32, 128), "matern32": (1.5, 4, 12, 36, 108)}  # in steps
SMOOTHNESS = (2.0, 20.0)  # of the graph kernels
TAPER_IN_SCALES = 6
DAY_SECONDS = 86_400
SMALLEST_SHARE = 1e-6
FAINT_TAIL = 0.1  # of the area under a mixture. Kernels that hold less would only shade its broadest shapes.

Atom = tuple[Kernel, tuple[float, ...]]  # a kernel, and its first share in each term


@dataclass(frozen=True)
class Dictionary:
    """Kernels for one mode, their matrices on the sample's window, and each term's first mix of them."""

    kernels: list[Kernel]
    matrices: list[Matrix]
    start: np.ndarray  # (terms, kernels)
    whole: bool = False  # the window is the whole mode, so a matrix learned on it is one for the model
    smooth: bool = False
    may_be_free: bool = False  # whether a matrix may leave the mixtures
    cycles: bool = True  # whether the first term is to hold what repeats

    @property
    def term_variances(self) -> tuple[float, ...]:
        return WITH_CYCLES if self.cycles else WITHOUT_CYCLES

    def mixture(self, shares: np.ndarray) -> KernelSum:
        kept = [(kernel, share) for kernel, share in zip(self.kernels, shares, strict=True) if share > SMALLEST_SHARE]
        return tuple(replace(kernel, weight=float(f"{share * kernel.weight:.4g}")) for kernel, share in kept)

    def without_faint_tail(self, shares: np.ndarray) -> np.ndarray:
        """`shares` without the furthest tapered kernels, if those are faint: they alone set the cost of a product."""
        tapers = np.array([kernel.taper or 0.0 for kernel in self.kernels])
        areas = shares * [_area(matrix) for matrix in self.matrices]
        tails = np.array([areas[tapers >= taper].sum() for taper in tapers])
        kept = np.where(tails < FAINT_TAIL * areas.sum(), 0.0, shares)
        return kept * shares.sum() / kept.sum()


def _area(matrix: Matrix) -> float:
    """The sum of a row in the middle of the mode."""
    if isinstance(matrix, Stationary):
        return float(2 * matrix.column.sum() - matrix.column[0])
    return float(to_dense(matrix)[matrix.shape[0] // 2].sum())


def stack_dictionary(tiles: int) -> Dictionary:
    """The dictionary of the axis along which independent tiles are stacked."""
    return Dictionary([], [np.eye(tiles)], np.ones((len(WITH_CYCLES), 1)))


def _first_shares(scale: float, cycles: bool) -> tuple[float, ...]:
    """Each term starts with the kernels near a length of its own."""
    if cycles:
        return 0.3, min(0.5, (scale / 7) ** 2), min(1, (2.2 / scale) ** 2), 0.01
    return min(1, (scale / 30) ** 2), min(scale / 7, 7 / scale) ** 2, min(1, (2.2 / scale) ** 3), 0.002


def _smooth_atoms(axis: Axis, whole: bool, cycles: bool) -> list[Atom]:
    atoms: list[Atom] = [(Kernel("identity"), (0.1, 0.01, 0.1, 1) if cycles else (0.01, 0.01, 0.01, 1))]
    # A mode that the solver may have to cut gets tapered kernels, which keep the halos short.
    longest = axis.size if whole else min(axis.size / 4, 128 if axis.positions is None else 24)
    for kind, scales in SCALES.items():
        for scale in scales:
            if scale <= max(longest, 2):
                taper = None if whole else TAPER_IN_SCALES * float(scale)
                atoms.append((Kernel(kind, length_scale=float(scale), taper=taper), _first_shares(scale, cycles)))
    lasting = (1, 0.3, 0.01, 0.01) if cycles else (0.5, 0.01, 0.002, 0.002)
    if whole:
        atoms.append((Kernel("constant"), lasting))
    if axis.step_seconds and axis.role in (None, "step"):
        period = DAY_SECONDS / axis.step_seconds if axis.step_seconds < DAY_SECONDS else 7.0
        if 3 <= period <= axis.size / 4 and axis.step_seconds <= DAY_SECONDS and (whole or axis.positions is None):
            atoms.append(
                (Kernel("periodic", period=period, length_scale=1.0, taper=6 * period), (0.3, 0.02, 0.005, 0.005))
            )
    return atoms


def _rough_atoms(axis: Axis, coupled: bool, cycles: bool) -> list[Atom]:
    alone, shared, minor = (0.05, 1, 1, 1), (1, 0.03, 0.03, 0.01), (0.2, 0.03, 0.03, 0.01)
    if coupled:
        alone, shared, minor = (2, 2, 2, 30 if cycles else 2), (1, 1, 1, 1), (1, 1, 1, 1)
    atoms: list[Atom] = [(Kernel("identity"), alone), (Kernel("constant"), shared)]
    if axis.graph:
        atoms += [(Kernel("graph", smoothness=smoothness), minor) for smoothness in SMOOTHNESS]
    elif not axis.categorical and axis.size > 2:
        atoms.append((Kernel("exponential", length_scale=2.0), minor))
        if coupled and axis.size > 16:
            atoms.append((Kernel("exponential", length_scale=8.0), minor))
        if not coupled and axis.size > 7:
            atoms.append((Kernel("periodic", period=7.0, length_scale=0.1), minor))
    return atoms


def dictionary(axis: Axis, smooth: bool, coupled: bool, whole: bool, cycles: bool = True) -> Dictionary:
    """`axis` describes the sample's window. With `cycles`, the first term is to hold what repeats."""
    atoms = _smooth_atoms(axis, whole, cycles) if smooth else _rough_atoms(axis, coupled, cycles)
    if axis.graph and not whole:  # the solver will cut this mode along the graph, so nothing may reach far
        atoms = [(replace(k, taper=4.0) if k.kind == "graph" else k, mix) for k, mix in atoms if k.kind != "constant"]
    kernels: list[Kernel] = []
    matrices: list[Matrix] = []
    for kernel, _ in atoms:
        matrix = build.covariance((kernel,), axis)
        if axis.size <= EIGEN_LIMIT or scipy.sparse.issparse(matrix):
            matrix = to_dense(matrix)
        if not isinstance(matrix, Stationary):
            matrix = to_dense(matrix)
            kernel = replace(kernel, weight=1 / matrix.diagonal().mean())
            matrix = matrix * kernel.weight
        kernels.append(kernel)
        matrices.append(matrix)
    start = np.array([mix for _, mix in atoms], dtype=float).T
    start /= start.sum(axis=1, keepdims=True)
    may_be_free = whole and axis.role != "step"  # unlike a day, a block has no steps that differ from the others
    return Dictionary(kernels, matrices, start, whole, smooth, may_be_free, cycles)
