"""From the solver's estimate to the fill and its interval, one block of the canvas at a time."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
import scipy  # its submodules load on first use

from glskf_dist.config import Correction
from glskf_dist.correction.dry import Drying
from glskf_dist.correction.features import KINDS, ORDINARY, Partners, Rows, Surroundings, View
from glskf_dist.correction.network import Network
from glskf_dist.correction.partners import sections
from glskf_dist.correction.training import COVERAGES, corrected_estimate
from glskf_dist.errors import InputError
from glskf_dist.linalg.backend import pieces
from glskf_dist.linalg.threads import over_runs
from glskf_dist.runtime.side_by_side import side_by_side
from glskf_dist.runtime.tasks import Call, as_array, call, chunks_of
from glskf_dist.seasonal.baseline import Baseline, Surfaces, cut
from glskf_dist.seasonal.reductions import baselines_on, regions_of, shared_loadings

GAPS_AT_ONCE = 2**15
BLOCK_ENTRIES = 2**21  # the statistics of a block take about twenty arrays of its size
MIN_REACHES = 3  # along each mode of a block, whose halo is a reach on either side
MIN_SERIES_REACHES = 6  # if there is only one such mode: the halo then adds a third at most


class Filled(NamedTuple):
    """Lazy arrays on the canvas, in the data's units."""

    global_part: da.Array
    estimate: da.Array
    lower: da.Array
    upper: da.Array


def view_of(correction: Correction, names: Sequence[str]) -> View:
    """The modes of `correction` on a canvas whose modes have these `names`."""
    wrong = InputError("model.correction is damaged or was learned on other modes; choose the model anew")
    if not {*correction.modes, correction.coupled} <= {*names, ""} or len(correction.quantiles) != len(COVERAGES):
        raise wrong
    if len(correction.widths) != KINDS or not correction.lifts or len(correction.lifts) % KINDS:
        raise wrong
    if len(correction.cuts) != len(correction.rises):
        raise wrong
    view = View(
        tuple(map(names.index, correction.modes)), names.index(correction.coupled) if correction.coupled else None
    )
    try:
        if len(Network.from_text(correction.network).centres) != view.width:
            raise wrong
    except ValueError:
        raise wrong from None
    return view


def _runs_of_gaps(wanted: np.ndarray) -> list[slice]:
    """Runs of the flat mask that hold all its gaps, GAPS_AT_ONCE at most in each. A list of gaps would be large."""
    flat = wanted.reshape(-1)
    runs: list[slice] = []
    room = 0
    for piece in pieces(flat.size, GAPS_AT_ONCE // 8):
        count = int(np.count_nonzero(flat[piece]))
        if count > room:
            runs.append(piece)
            room = GAPS_AT_ONCE
        elif count:
            runs[-1] = slice(runs[-1].start, piece.stop)
        room -= count
    return runs


@dataclass(frozen=True)
class Corrector:
    """All that a task needs beside its block. The arrays are cut to the block with its halo."""

    correction: Correction
    coverage: float
    view: View
    baseline: Baseline
    variables: np.ndarray  # it broadcasts against the canvas
    partners: Partners | None
    deviation: float
    shared: np.ndarray | None  # (variables, steps)
    device: str = "cpu"  # on which the features are found and the network runs

    def on(self, region: Sequence[slice], baseline: Call) -> Call:
        """The corrector of a part of the canvas, for a task. `baseline` gives the baseline there."""
        partners = self.partners
        if partners and self.view.across is not None:
            side = region[self.view.across]
            partners = Partners(partners.indices[side] - side.start, *(array[side] for array in partners[1:]))
        variables = cut(self.variables, region)
        shared = None if self.shared is None else self.shared[:, region[-1]]
        settings = (self.correction, self.coverage, self.view)
        return call(Corrector, *settings, baseline, variables, partners, self.deviation, shared, self.device)

    def _dried(self, fills: np.ndarray, rows: Rows, variables: np.ndarray) -> np.ndarray:
        cuts, rises = (np.take(each, variables, mode="clip") for each in (self.correction.cuts, self.correction.rises))
        at = (cuts > 0) & (rows.kind == ORDINARY) & np.isfinite(rows.floor)
        dried = fills.copy()
        heights = Drying(cuts[at], rises[at]).apply(fills[at] - rows.floor[at])
        # A dry fill goes below the floor, so that it lies exactly on it once it is raised in the data's units.
        dried[at] = rows.floor[at] + np.where(heights > 0, heights, -1)
        return dried

    def _standardised_fill(
        self, values: np.ndarray, estimate: np.ndarray, surfaces: Surfaces, core: tuple[slice, ...]
    ) -> np.ndarray:
        """The corrected `estimate`, and the two ends of its interval, stacked. Only the gaps of the `core` differ."""
        shape = values.shape
        standard = values - surfaces.centre
        standard /= surfaces.amplitude
        standard = standard.astype(np.float32, copy=False)
        wanted = np.zeros(shape, bool)
        wanted[core] = np.isnan(standard[core])
        surroundings = Surroundings(standard, estimate, self.baseline, surfaces, self.view, self.partners, self.device)
        del standard
        network = Network.from_text(self.correction.network)
        quantile = float(np.interp(self.coverage, COVERAGES, self.correction.quantiles))
        widths = quantile * np.array(self.correction.widths, np.float32)
        lifts = np.array(self.correction.lifts, np.float32).reshape(-1, KINDS)
        variables = np.minimum(self.variables, len(lifts) - 1).astype(np.min_scalar_type(len(lifts)))
        variables = np.broadcast_to(variables, shape).ravel()

        fields = np.empty((3, *shape), np.result_type(estimate.dtype, np.float32))
        flat = estimate.reshape(-1)
        # The first write to fresh memory is slow, so the threads share it.
        over_runs(lambda run: np.copyto(fields.reshape(3, -1)[:, run], flat[run]), flat)
        solution = flat.astype(np.float32, copy=False)

        def correct(run: slice) -> None:
            some = run.start + np.flatnonzero(wanted.reshape(-1)[run])
            rows = surroundings.rows(some, self.deviation)
            output = network.predict(rows.features, device=self.device)
            solved = solution.take(some)
            lift = lifts[variables.take(some), rows.kind]
            found = corrected_estimate(solved, rows, output, self.correction.weight, lift)
            width = widths[rows.kind] * rows.scale
            lower = found - width * output.below
            upper = found + width * output.above
            if any(self.correction.cuts):
                found = self._dried(found, rows, variables.take(some))
            for field, part in zip(fields, (found, np.minimum(lower, found), np.maximum(upper, found)), strict=True):
                field.reshape(-1)[some] = part

        side_by_side([partial(correct, run) for run in _runs_of_gaps(wanted)])
        return fields

    def fill(
        self, values: np.ndarray, estimate: np.ndarray, low_rank: np.ndarray, core: tuple[slice, ...]
    ) -> np.ndarray:
        """The four arrays of `Filled` on the `core` of a block, stacked. `low_rank` is the CP part, on the core."""
        surfaces = self.baseline.evaluate(values.dtype)
        standard = self._standardised_fill(values, estimate, surfaces, core)
        fields = np.empty((4, *values.shape), values.dtype)
        np.multiply(standard, surfaces.amplitude, out=fields[1:])
        fields[1:] += surfaces.centre
        del standard
        if self.baseline.levels.guessed.any():  # nothing was learned, so the interval is at least the prior's
            side = scipy.special.ndtri(0.5 + self.coverage / 2) * self.baseline.levels.scale
            side *= self.baseline.levels.guessed
            fields[2] = np.minimum(fields[2], fields[1] - side)
            fields[3] = np.maximum(fields[3], fields[1] + side)
        np.maximum(fields[1:], self.baseline.levels.floor.astype(values.dtype), out=fields[1:])

        fields[0] = surfaces.usual
        if self.shared is not None:
            factor = self.shared.astype(values.dtype)[self.variables[..., 0]]
            fields[0] += factor * shared_loadings(self.baseline, surfaces.usual)
        if low_rank.ndim:
            fields[0] = surfaces.centre
            fields[0][core] += np.broadcast_to(surfaces.amplitude, values.shape)[core] * low_rank
        return np.ascontiguousarray(fields[:, *core])


def _regrouped(chunks: tuple[int, ...], length: int, least: int) -> tuple[int, ...]:
    """`chunks`, cut to at most `length` or merged to at least `least`. Their borders stay where they can."""
    pieces = [len(piece) for size in chunks for piece in np.array_split(np.arange(size), -(-size // length))]
    merged = [0]
    for piece in pieces:
        if merged[-1] >= least:
            merged.append(0)
        merged[-1] += piece
    if len(merged) > 1 and 2 * merged[-1] < least:
        merged[-2:] = [sum(merged[-2:])]
    return tuple(merged)


def _block_chunks(array: da.Array, view: View) -> tuple[tuple[int, ...], ...]:
    """Whole sections across, and several reaches along. Else the chunks stay, if they are not too large.

    A block that lies in one chunk is computed where that is written, and by no other batch of tasks.
    """
    least = []
    for axis, size in enumerate(array.shape):
        reaches = MIN_SERIES_REACHES if view.along == (axis,) else MIN_REACHES
        least.append(min(size, max(1, reaches * view.reach(axis))))
    lengths = list(map(max, map(max, array.chunks), least))
    if view.across is not None:
        least[view.across] = lengths[view.across] = max(sections(array.shape[view.across]))
    while np.prod(lengths) > BLOCK_ENTRIES and (loose := [k for k, n in enumerate(lengths) if n >= 2 * least[k]]):
        longest = max(loose, key=lambda axis: lengths[axis] / least[axis])
        lengths[longest] = -(-lengths[longest] // 2)
    chunks = list(map(_regrouped, array.chunks, lengths, least))
    if view.across is not None:
        chunks[view.across] = sections(array.shape[view.across])
    return tuple(chunks)


def _with_halo(region: Sequence[slice], depth: dict[int, int], shape: Sequence[int]) -> list[slice]:
    return [
        slice(max(side.start - depth[axis], 0), min(side.stop + depth[axis], shape[axis]))
        for axis, side in enumerate(region)
    ]


def corrected(values: da.Array, estimate: da.Array, low_rank: da.Array | None, corrector: Corrector) -> Filled:
    """`values` is the canvas. The solver's `estimate`, and the CP part `low_rank` in it, are standardised."""
    chunks = _block_chunks(estimate, corrector.view)
    depth = {axis: corrector.view.reach(axis) * (len(lengths) > 1) for axis, lengths in enumerate(chunks)}
    values, estimate = (array.rechunk(chunks) for array in (values, estimate))
    arrays = [da.overlap.overlap_internal(array, depth) for array in (values, estimate)]
    inputs = chunks_of(*arrays, *([] if low_rank is None else [low_rank.rechunk(chunks)]))
    low_ranks = inputs[2] if low_rank is not None else itertools.repeat(np.zeros(()))
    regions = regions_of(values)
    windows = [_with_halo(region, depth, values.shape) for region in regions]
    correctors = map(corrector.on, windows, baselines_on(corrector.baseline, windows))
    blocks = []
    for region, window, own, *parts in zip(regions, windows, correctors, *inputs[:2], low_ranks, strict=False):
        core = tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(region, window, strict=True))
        blocks.append(call(Corrector.fill, own, *parts, core))
    return Filled(*as_array(blocks, ((4,), *chunks), values.dtype))
