"""Learning the automatic model: which samples are cut, and which tasks the workers run on them."""

import itertools
import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np

from glskf_dist.automatic import records, tuning
from glskf_dist.automatic.sample import CanvasTiles, SearchContext
from glskf_dist.automatic.search import Fold, SearchResult, Trial, is_seasonal, learn_group, new_estimator, search
from glskf_dist.automatic.structure import Structure, coupled_groups, find_structure, learning_windows, stored_blocks
from glskf_dist.automatic.to_config import Group, in_blocks, local_terms
from glskf_dist.config import BaselineSettings, Config, Correction, ModelSettings
from glskf_dist.correction.features import MAX_MODES, View
from glskf_dist.kernels.axis import Axis
from glskf_dist.kernels.partition import split_graph
from glskf_dist.pipeline.readings import Readings
from glskf_dist.runtime.checkpoint import Checkpoint
from glskf_dist.runtime.side_by_side import side_by_side
from glskf_dist.runtime.tasks import Call, as_array, call, chunks_of
from glskf_dist.seasonal.baseline import Baseline, cut
from glskf_dist.seasonal.patterns import MIN_DAYS, Calendar
from glskf_dist.seasonal.reductions import regions_of
from glskf_dist.seasonal.roots import find_roots
from glskf_dist.selection.cross_validation import restrict_model
from glskf_dist.selection.sample import Window
from glskf_dist.tensor.canvas import MAX_CHANNELS
from glskf_dist.tensor.layout import Layout

MIN_SERIES_STEPS = 16  # on a shorter time axis the cells are no series of their own

log = logging.getLogger("glskf_dist")


def _canvas_place(layout: Layout, place: int) -> int:
    """The mode of the canvas that a mode of the tensor comes from."""
    return min(layout.order[place], len(layout.canvas.axes) - 1)


def _series_modes(layout: Layout, structure: Structure) -> list[int]:
    """The modes of the canvas whose indices may each have a level and a scale of their own."""
    canvas = layout.canvas
    if canvas.clock and len(canvas.clock.days) >= MIN_SERIES_STEPS:
        return list(range(len(canvas.axes) - 1))
    rough = [place for place in range(len(layout.axes)) if place not in structure.smooth]
    listing = [place for place in rough if place == structure.coupled or layout.axes[place].size <= MAX_CHANNELS]
    return sorted(_canvas_place(layout, place) for place in listing if not layout.axes[place].step_seconds)


def _view(layout: Layout, structure: Structure) -> View:
    axes = layout.canvas.axes
    smooth = {_canvas_place(layout, place) for place in structure.smooth}
    along = sorted(smooth, key=lambda place: (not axes[place].step_seconds, -place))[:MAX_MODES]
    coupled = _canvas_place(layout, structure.coupled)
    return View(tuple(along), None if coupled in smooth else coupled)


def _canvas_window(layout: Layout, window: Window) -> Window:
    unsorted = [window[place] for place in np.argsort(layout.order)]
    if layout.folding:
        length = layout.folding.length
        unsorted[-2:] = [np.arange(unsorted[-2][0] * length, (unsorted[-2][-1] + 1) * length)]
    return unsorted


def _best_part(axis: Axis, group: np.ndarray, counts: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` neighbours in `group`, with many readings."""
    count = math.ceil(len(group) / most)
    if count == 1:
        return group
    edges = axis.graph.edges[group][:, group] if axis.graph else None
    parts = np.array_split(np.arange(len(group)), count) if edges is None else split_graph(edges, count)
    return max((group[part] for part in parts), key=lambda part: counts[part].sum())


def _roots_of(tiles: CanvasTiles, variables: np.ndarray, calendar: Calendar | None) -> tuple[int, ...]:
    return find_roots(tiles.values, variables, calendar.slots if calendar else 0)


def _hide_in_block(block: np.ndarray, *pairs: tuple[tuple[np.ndarray, ...], np.ndarray]) -> np.ndarray:
    block = block.copy()
    for box, held in pairs:
        block[box] = np.where(held, np.nan, block[box])
    return block


def _without(values: da.Array, windows: Sequence[Window], held: np.ndarray) -> da.Array:
    """The canvas with gaps at the `held` entries of each window."""
    blocks = []
    for region, block in zip(regions_of(values), chunks_of(values)[0], strict=True):
        pairs = []
        for window, hidden in zip(windows, held, strict=True):
            inside = [(side.start <= at) & (at < side.stop) for side, at in zip(region, window, strict=True)]
            if all(map(np.any, inside)):
                box = np.ix_(*(at[kept] - side.start for side, at, kept in zip(region, window, inside, strict=True)))
                pairs.append((box, hidden[np.ix_(*inside)]))
        blocks.append(call(_hide_in_block, block, *pairs))
    return as_array(blocks, values.chunks, values.dtype)


class _Learning:
    """The windows of one search. The coupled mode may be in groups, which share their windows on the other modes."""

    def __init__(self, readings: Readings, config: Config, checkpoint: Checkpoint | None) -> None:
        self.readings = readings
        self.checkpoint = checkpoint if checkpoint and checkpoint.durable else None
        self.config = config
        self.layout = readings.layout
        self.executor = readings.tile_store.executor
        data, axes = readings.search_data, self.layout.axes
        pilot = data.pilot(config.search.sample_size)
        self.structure = data.run(find_structure, pilot, data.axes_in(pilot[0]), [axis.size for axis in axes])
        self.coupled = self.structure.coupled
        self.series = _series_modes(self.layout, self.structure)
        self.variables = self.layout.canvas.variables(self.series)

        self.counts = data.summary.counts[self.coupled]
        groups = coupled_groups(axes[self.coupled], self.coupled in self.structure.smooth)
        self.groups = sorted(groups, key=lambda group: -self.counts[group].sum())
        self.windows = learning_windows(axes, self.structure, self.groups[0], data.summary, config.search.sample_size)
        sizes = [len(self.groups[0]) if place == self.coupled else axis.size for place, axis in enumerate(axes)]
        self.whole = [len(indices) == size for indices, size in zip(self.windows[0], sizes, strict=True)]

        facts = self.tile_variables(self.groups[0]), readings.calendar(self.series)
        (self.roots,) = self.executor.compute(call(_roots_of, *self.samples(self.groups[:1]), *facts))
        readings.take_roots(self.series, self.roots)

    def tile_variables(self, group: np.ndarray) -> np.ndarray:
        return np.array([cut(self.variables, window) for window in self.canvas_windows(group)])

    def tensor_windows(self, group: np.ndarray) -> list[Window]:
        if not self.whole[self.coupled]:
            return self.windows
        return [[*window[: self.coupled], group, *window[self.coupled + 1 :]] for window in self.windows]

    def canvas_windows(self, group: np.ndarray) -> list[Window]:
        return [_canvas_window(self.layout, window) for window in self.tensor_windows(group)]

    def context(self, group: np.ndarray) -> SearchContext:
        layout, data = self.layout, self.readings.search_data
        window = self.tensor_windows(group)[0]
        config = replace(self.config, model=restrict_model(self.config.model, layout.axes, window))
        windows = self.canvas_windows(group)
        return SearchContext(
            axes=data.axes_in(window),
            whole=self.whole,
            structure=self.structure,
            units=data.summary.units,
            config=config,
            order=layout.order,
            folding=layout.folding,
            view=_view(layout, self.structure),
            variables=self.tile_variables(group),
            roots=self.roots,
            merged=layout.canvas.merged if len(windows[0][0]) == layout.canvas.axes[0].size else 0,
        )

    def samples(self, groups: Sequence[np.ndarray]) -> list[Call]:
        """The tiles of each group. They are cut and used on workers, not on the driver."""
        across = _canvas_place(self.layout, self.coupled)
        by_group = [self.canvas_windows(group) for group in groups]
        targets = [
            [[each[tile][place] for each in by_group] if place == across else [at] for place, at in enumerate(window)]
            for tile, window in enumerate(by_group[0])
        ]
        arrays = [array for array in (self.readings.values, self.readings.wanted) if array is not None]
        cuts = [self.readings.tile_store.blocks(array, blocks) for array in arrays for blocks in targets]
        return [call(CanvasTiles.stack, len(targets), *tiles) for tiles in zip(*cuts, strict=True)]

    def kinds_to_try(self, baseline: Baseline) -> list[bool]:
        """The values of `Baseline.seasonal` that may suit the data."""
        if baseline.seasons is None:
            return [False]
        if given := self.config.model.baseline:
            return [given.seasonal]
        span = baseline.seasons.calendar.span
        if span >= tuning.SURELY_SEASONAL_DAYS:
            return [True]
        by_blocks = self.layout.folding and not self.layout.folding.by_days
        if by_blocks and len(self.series) > 1 and "day" in baseline.seasons.calendar.names:
            return [True]  # a field is laid out in weeks, so only the seasons know its usual day
        multiplies = baseline.levels.multiplies > 0
        if span < tuning.MIN_SEASONAL_DAYS:
            return [False, True] if multiplies.any() else [False]
        is_dense = np.median(baseline.seasons.readings) * baseline.seasons.calendar.step >= MIN_DAYS["day"]
        are_counts = multiplies.all() and not self.roots  # which need the seasons' amplitude
        return [True] if are_counts and is_dense else [False, True]

    def unaware(self, baseline: Baseline, windows: Sequence[Window], held: np.ndarray) -> Baseline:
        """A baseline from which the `held` readings cannot be read back. That of a long archive is one already."""
        readings = self.readings
        span = baseline.seasons.calendar.span if baseline.seasons else 0
        if held.size >= readings.values.size / 4 or 0 < span < tuning.SURELY_SEASONAL_DAYS:
            return readings.baseline_without(_without(readings.values, windows, held), self.series)
        return baseline

    def race_on_part(self, group: np.ndarray, baseline: Baseline, held: np.ndarray) -> bool:
        """Whether seasons win on some neighbours in `group`. `baseline` has not seen the group's `held` readings."""
        part = _best_part(self.layout.axes[self.coupled], group, self.counts, tuning.RACED_INDICES)
        held = held.take(np.searchsorted(group, part), axis=1 + _canvas_place(self.layout, self.coupled))
        fold = Fold(held, [baseline.on(window) for window in self.canvas_windows(part)])
        return bool(self.executor.compute(call(is_seasonal, *self.samples([part]), fold, self.context(part)))[0])

    def search(self, group: np.ndarray) -> tuple[SearchResult, Baseline]:
        context, windows = self.context(group), self.canvas_windows(group)
        baseline = self.readings.baseline(self.series, seasonal=False)
        if found := self.checkpoint and self.checkpoint.read("search"):
            log.info("search: resuming with what was learned on the first group")
            result = records.from_record(*found, new_estimator(len(windows), context))
            return result, replace(baseline, seasonal=result.seasonal)
        (tiles,) = self.readings.tile_store.persist_if_room(self.samples([group]))
        (first,) = self.executor.compute(call(context.hold_out, tiles, 0))
        examples = np.cumsum(tuning.HELD_OUT) / tuning.HELD_OUT[0] * first.sum()
        count = int(np.sum(examples <= tuning.ENOUGH_EXAMPLES)) if first.any() else 1

        def prepare(number: int) -> tuple[np.ndarray, Baseline]:
            held = self.executor.compute(call(context.hold_out, tiles, number))[0] if number else first
            return held, self.unaware(baseline, windows, held)

        masks, unaware = zip(*side_by_side([partial(prepare, number) for number in range(count)]), strict=True)
        folds = [Fold(held, list(map(each.on, windows))) for held, each in zip(masks, unaware, strict=True)]
        kinds = self.kinds_to_try(baseline)
        is_list = self.whole[self.coupled] and self.coupled not in self.structure.smooth
        if len(kinds) > 1 and is_list and len(group) > 2 * tuning.RACED_INDICES:
            kinds = [self.race_on_part(group, unaware[0], masks[0])]
        baselines = list(map(baseline.on, windows))
        (result,) = self.executor.compute(call(search, tiles, baselines, folds, kinds, context))
        if self.checkpoint and len(self.groups) > 1:  # else the choice is recorded in a moment
            self.checkpoint.write("search", *records.to_record(result))
        return result, replace(baseline, seasonal=result.seasonal)

    def learn_groups(
        self, groups: Sequence[np.ndarray], blocks: Sequence[list[np.ndarray]], result: SearchResult, baseline: Baseline
    ) -> list[Group]:
        (shared,) = self.executor.persist([result])  # or each batch of tasks would carry a copy
        tile_store = self.readings.tile_store
        folder = self.checkpoint and self.checkpoint.tiles("groups")
        done = folder.names() if folder else set()
        jobs = []
        for number, (tiles, group, parts) in enumerate(zip(self.samples(groups), groups, blocks, strict=True)):
            if str(number) in done:
                jobs.append(call(records.load_blocks, folder, str(number)))
                continue
            baselines = [baseline.on(window) for window in self.canvas_windows(group)]
            job = call(learn_group, tiles, baselines, self.context(group), shared, parts)
            jobs.append(tile_store.on_tile(number, len(groups), records.save_blocks, folder, str(number), job))
        entries = len(self.windows) * math.prod(map(len, self.windows[0]))
        executor = tile_store.on_threads(entries, "float32").executor
        return list(itertools.chain(*executor.compute(*jobs, doing="search: groups")))


def _correction(result: SearchResult, layout: Layout, view: View) -> Correction:
    names, calibration = layout.canvas.names, result.calibration
    return Correction(
        modes=tuple(names[place] for place in view.along),
        coupled="" if view.across is None else names[view.across],
        network=calibration.network.to_text(),
        weight=calibration.weight,
        quantiles=tuple(map(float, calibration.quantiles)),
        widths=tuple(map(float, calibration.widths)),
        lifts=tuple(map(float, calibration.lifts)),
        variance=result.variance,
        cuts=tuple(float(drying.cut) for drying in calibration.dryings),
        rises=tuple(float(drying.rise) for drying in calibration.dryings),
    )


def learn_model(
    readings: Readings, config: Config, checkpoint: Checkpoint | None = None
) -> tuple[ModelSettings, list[Trial]]:
    """The settings of the automatic model, and the trials that chose them. What `config` gives is kept.

    A `checkpoint` keeps what each group of the coupled mode has learned, and the search goes on from there.
    """
    learning = _Learning(readings, config, checkpoint)
    layout, groups, given = learning.layout, learning.groups, config.model
    coupled = layout.axes[learning.coupled]
    tile = " x ".join(f"{len(at)} {axis.name}" for axis, at in zip(layout.axes, learning.windows[0], strict=True))
    log.info("search: learning the model on %d tile(s) of %s", len(learning.windows) * len(groups), tile)
    # The search proper runs in the group with the most readings.
    searched = groups[0]
    if len(groups) > 1:
        searched = _best_part(coupled, searched, learning.counts, tuning.SEARCHED_INDICES)
    result, baseline = learning.search(searched)

    blocks = [stored_blocks(coupled, group) for group in groups]
    if not learning.whole[learning.coupled]:
        blocks = [[np.arange(len(learning.windows[0][learning.coupled]))]]
    done = int(len(searched) == len(groups[0]))
    learned = in_blocks(result.estimator, blocks[0]) if done else []
    if groups[done:]:
        learned += learning.learn_groups(groups[done:], blocks[done:], result, baseline)
    stored = [group[block] for group, parts in zip(groups, blocks, strict=True) for block in parts]

    context = learning.context(searched)
    series = tuple(layout.canvas.names[place] for place in learning.series)
    gamma = given.gamma or tuning.NOISE_FLOOR
    model = replace(
        result.model,
        fold=layout.folded,
        frame=layout.frame,
        baseline=BaselineSettings(series, result.seasonal, learning.roots),
        gamma=gamma,
        factors={**result.model.factors, **given.factors},
        local=local_terms(result.estimator, learned, stored, layout.axes, [axis - 1 for axis in context.modes], gamma),
        amplitude=given.amplitude or result.model.amplitude,
        correction=_correction(result, layout, context.view),
    )
    return model, result.trials
