"""The stretches of time that an update solves, and the stored model carried over to them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use
import xarray as xr

from glskf_dist.automatic.dictionary import dictionary
from glskf_dist.automatic.to_config import commuting
from glskf_dist.config import Config, Kernel, KernelSum, ModelSettings
from glskf_dist.errors import InputError
from glskf_dist.kernels.axis import Axis
from glskf_dist.kernels.build import covariance
from glskf_dist.linalg.bases import EIGEN_LIMIT
from glskf_dist.linalg.covariance import BlockDiagonal, Matrix, restrict, to_dense
from glskf_dist.pipeline.choose import LARGE_CG_TOL
from glskf_dist.tensor.folding import BLOCK_NAMES, DAY_NAMES
from glskf_dist.tensor.layout import build_layout, describe_axis


class Reach(NamedTuple):
    """In days of a model that is folded by days, and else in steps."""

    seen: int  # on either side of the new readings, unless pseudo-days stand in: two of each weekday
    revised: int
    span: int  # the most that one window takes in


BY_DAYS = Reach(14, 1, 14)
BY_STEPS = Reach(192, 48, 256)
HINDSIGHT_BLOCKS = 8  # most outages have ended within so many weeks, and have readings after them


def in_blocks(length: int) -> Reach:
    """The reach of a model that is folded into blocks of `length` steps."""
    return Reach(3 * length, BY_STEPS.revised, 2 * length)


class Window(NamedTuple):
    seen: slice
    revised: slice


def windows_around(changed: np.ndarray, units: np.ndarray, reach: Reach) -> Iterator[Window]:
    """`changed` holds sorted steps. `units` gives each step's place in the unit of `reach`."""
    units = np.maximum.accumulate(units)  # a clock may go back across midnight
    left = np.unique(units[changed])
    while len(left):
        taken, left = np.split(left, [np.searchsorted(left, left[0] + reach.span)])
        yield Window(
            *(
                slice(*map(int, np.searchsorted(units, [taken[0] - margin, taken[-1] + margin + 1])))
                for margin in (reach.seen, reach.revised)
            )
        )


def with_hindsight(window: Window, length: int) -> Window:
    """`window` reaching back over the latest blocks of `length` steps.

    Night by night, an outage is filled from the readings before it. This fills it again from those after it as well.
    """
    start = max(0, min(window.revised.start, window.revised.stop - HINDSIGHT_BLOCKS * length))
    return Window(slice(max(0, start - in_blocks(length).seen), window.seen.stop), slice(start, window.revised.stop))


def _nearest_mixture(matrix: Matrix, axis: Axis) -> KernelSum:
    """The kernels whose sum is nearest to the latest part of a learned matrix. They reach the steps to come."""
    if isinstance(matrix, BlockDiagonal):
        matrix = matrix.blocks[-1].astype(float)
    size = matrix.shape[0]
    if not isinstance(matrix, np.ndarray):  # blocks, in settings of format 1
        latest = scipy.sparse.csr_array(matrix)[[size - 1]].nonzero()[1]
        matrix = to_dense(restrict(matrix, np.arange(max(latest.min(), size - EIGEN_LIMIT), size)))
    best: tuple[float, KernelSum] = (np.inf, ())
    for smooth in (False,) if axis.role else (False, True):
        atoms = dictionary(replace(axis, size=len(matrix), positions=None, labels=None), smooth, False, whole=True)
        shares, misfit = scipy.optimize.nnls(
            np.array([to_dense(atom).ravel() for atom in atoms.matrices]).T, matrix.ravel()
        )
        shares[0] += 1e-5 * shares.sum()  # the identity keeps it definite
        best = min(best, (misfit, atoms.mixture(shares)), key=lambda pair: pair[0])
    return best[1]


def moving_mode(model: ModelSettings, dim: str) -> str:
    """The mode that grows with `dim`."""
    if model.fold != dim:
        return dim
    return (BLOCK_NAMES if model.frame and model.frame.block else DAY_NAMES)[0]


def is_learned(model: ModelSettings, mode: str) -> bool:
    """Whether the search gave every term a matrix on `mode`."""
    sums = [term.modes.get(mode, ()) for term in model.local]
    return bool(
        model.was_learned and sums and all(len(kernels) == 1 and kernels[0].kind == "given" for kernels in sums)
    )


def with_matrices(model: ModelSettings, axis: Axis, projection: np.ndarray) -> ModelSettings:
    """`model` with its learned matrices on `axis` carried to the columns of `projection`, and projected."""
    whole = replace(axis, size=projection.shape[1])
    mixtures = [_nearest_mixture(term.modes[axis.name][0].covariance, axis) for term in model.local]
    matrices = commuting([projection @ to_dense(covariance(mixture, whole)) @ projection.T for mixture in mixtures])
    terms = zip(model.local, matrices, strict=True)
    local = [replace(term, modes={**term.modes, axis.name: (Kernel("given", covariance=m),)}) for term, m in terms]
    return replace(model, local=tuple(local))


def carried_over(config: Config, data: xr.DataArray, dim: str) -> Config:
    """The stored settings for the window `data`, a stretch of `dim`."""
    model = config.model
    layout = build_layout(data, [describe_axis(data, str(name)) for name in data.dims], model.fold, model.frame, {dim})
    axis = layout.axes[layout.index_of(moving_mode(model, dim))]
    learned = is_learned(model, axis.name)
    fixed = [model.factors.get(axis.name, ()), *(term.modes.get(axis.name, ()) for term in model.local if not learned)]
    if any(kernel.kind == "given" for kernels in fixed for kernel in kernels):
        raise InputError(
            f'the model has a given matrix on "{axis.name}", which says nothing of new steps; use a distance kernel'
        )
    if learned:
        model = with_matrices(model, axis, np.eye(axis.size))
    solver = config.solver
    if (spread := model.spread) and spread.coupled == axis.name:
        model = replace(model, spread=replace(spread, offsets=(float(np.mean(spread.offsets)),) * axis.size))
    if model.was_learned:
        solver = replace(solver, cg_tol=max(solver.cg_tol, LARGE_CG_TOL))
    return replace(config, model=model, solver=solver)
