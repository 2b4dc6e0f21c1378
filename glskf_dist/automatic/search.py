"""The automatic model, found on one sample: the baseline, the local covariance, a CP part, and the correction."""

import copy
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from glskf_dist.automatic import tuning
from glskf_dist.automatic.dictionary import stack_dictionary
from glskf_dist.automatic.likelihood import CovarianceEstimator, Knots
from glskf_dist.automatic.sample import CanvasTiles, SearchContext
from glskf_dist.automatic.to_config import Group, in_blocks
from glskf_dist.config import Amplitude, Kernel, ModelSettings
from glskf_dist.correction.features import Surroundings
from glskf_dist.correction.network import POWER
from glskf_dist.correction.partners import find_partners
from glskf_dist.correction.training import Calibration, Examples, calibrate, gap_clusters, wins
from glskf_dist.linalg.backend import from_device
from glskf_dist.runtime.side_by_side import gathered_beside, side_by_side
from glskf_dist.seasonal.baseline import Baseline
from glskf_dist.seasonal.levels import MIN_READINGS
from glskf_dist.selection.cross_validation import predict
from glskf_dist.selection.profiles import fit_lengths

Trial = dict[str, float | bool]

log = logging.getLogger("glskf_dist")


class Fold(NamedTuple):
    """Readings to hide, and for each tile a baseline that has not seen them."""

    held: np.ndarray
    baselines: Sequence[Baseline]

    def with_kind(self, seasonal: bool) -> list[Baseline]:
        return [replace(baseline, seasonal=seasonal) for baseline in self.baselines]


class Candidate:
    """A baseline and a CP part of fixed settings, and an estimator for the covariance of what they leave."""

    def __init__(
        self,
        baselines: Sequence[Baseline],
        model: ModelSettings,
        estimator: CovarianceEstimator,
        context: SearchContext,
    ) -> None:
        self.baselines = baselines
        self.model = model
        self.estimator = estimator
        self.context = context
        self.knot_levels: np.ndarray | None = None
        self.knots: Knots | None = None
        self.low_rank = np.zeros((), np.float32)

    def fork(self) -> "Candidate":
        """A copy that can learn and estimate without changing this one."""
        other = copy.copy(self)
        other.estimator = self.estimator.fork()
        return other

    def fit_global_part(self, tiles: CanvasTiles, afresh: bool = False) -> "Candidate":
        """Take the baseline out of `tiles`, and fit the CP part to the rest as the solver's warm-up will."""
        context, estimator = self.context, self.estimator
        self.standard = tiles.standardised(self.baselines)
        values = context.to_tensor(self.standard)
        if afresh:
            estimator.completed = context.to_estimator(context.to_tensor(context.first_guess(self.standard), 0.0))
        else:
            estimator.completed = estimator.completed + self.low_rank
        if self.model.rank:
            solver = replace(context.config.solver, max_sweeps=max(1, context.config.solver.warmup))
            self.low_rank = context.to_estimator(predict(values, self.model, context.axes, context.units, solver))
        self.residuals = context.to_estimator(values) - self.low_rank
        estimator.completed = estimator.completed - self.low_rank
        if estimator.amplitude is not None:
            if self.knot_levels is None:
                self.knot_levels = np.quantile(self.low_rank, tuning.AMPLITUDE_KNOTS)
            self.knots = Knots.of(self.low_rank, self.knot_levels)
        return self

    def learn(self, steps: int) -> "Candidate":
        for _ in range(steps):
            self.estimator.step(self.residuals, self.knots)
        return self

    def estimate(self) -> np.ndarray:
        """The standardised fill of the tiles of the canvas."""
        completed = self.low_rank + self.estimator.predict(self.residuals, self.knots)
        return self.context.to_canvas(self.context.from_estimator(completed))

    def expected_errors(self) -> np.ndarray:
        """The errors that `estimate` would have on data that is simulated from the model."""
        return self.context.to_canvas(self.context.from_estimator(self.estimator.expected_errors(self.residuals)))

    def errors(self, estimate: np.ndarray, truth: np.ndarray, held: np.ndarray) -> np.ndarray:
        """The errors of `estimate` on the `held` entries, each over the scale of its variable."""
        errors = []
        for baseline, guess, values, hidden in zip(self.baselines, estimate, truth, held, strict=True):
            centre, amplitude, _ = baseline.evaluate(values.dtype, with_usual=False)
            errors.append(((centre + amplitude * guess - values) / baseline.levels.scale)[hidden])
        return np.abs(np.concatenate(errors))

    def examples(self, estimate: np.ndarray, truth: np.ndarray, held: np.ndarray, clusters: np.ndarray) -> Examples:
        """The `held` entries as examples for the network."""
        context, estimator = self.context, self.estimator
        partners = None
        if context.view.across is not None:
            terms = range(len(estimator.weights))
            partners = find_partners(estimator.weights.tolist(), [estimator.matrix(term, 0) for term in terms])
        variables = np.broadcast_to(context.variables, held.shape)
        by_tile = np.split(clusters, np.cumsum(held.reshape(len(held), -1).sum(axis=1))[:-1])
        parts = []
        for tile, baseline in enumerate(self.baselines):
            surfaces = baseline.evaluate(truth.dtype)
            facts = baseline, surfaces, context.view, partners, estimator.device
            near = Surroundings(self.standard[tile], estimate[tile], *facts)
            columns = (
                estimate[tile],
                (truth[tile] - surfaces.centre) / surfaces.amplitude,
                surfaces.centre / baseline.levels.scale,
                surfaces.amplitude / baseline.levels.scale,
                variables[tile],
                np.isin(variables[tile], context.roots),
            )
            entries = np.flatnonzero(held[tile])
            rows = near.rows(entries, float(np.sqrt(estimator.weights[1:].sum())))
            rows = rows._replace(features=from_device(rows.features))
            picked = (np.broadcast_to(column, held.shape[1:])[held[tile]] for column in columns)
            axis = context.view.along[0] if context.view.along else -1
            places = (tile + np.nonzero(held[tile])[axis] / held[tile].shape[axis]) / len(held)
            parts.append(Examples._make([rows, *picked, by_tile[tile], places, entries + tile * held[tile].size]))
        return Examples.joined(parts)

    def settings(self) -> ModelSettings:
        if self.knot_levels is None or self.estimator.amplitude is None:
            return self.model
        mean, scale = self.context.units
        levels = tuple(float(level) * scale + mean for level in self.knot_levels)
        return replace(self.model, amplitude=Amplitude(levels, tuple(map(float, self.estimator.amplitude))))


@dataclass(frozen=True)
class SearchResult:
    model: ModelSettings  # the CP part's settings; the estimator holds the local terms
    estimator: CovarianceEstimator
    seasonal: bool
    calibration: Calibration
    variance: float  # of the held-out errors, over that of the errors on data simulated from the model
    trials: list[Trial]


def _low_rank_model(rank: int, standard: np.ndarray | None, context: SearchContext) -> ModelSettings:
    given = context.config.model
    if not rank or standard is None:
        return ModelSettings(rank=0, rho=given.rho, factors=given.factors)
    factors = {context.axes[place].name: (Kernel("matern32"),) for place in context.structure.smooth}
    factors |= {axis.name: (Kernel("graph"),) for axis in context.axes if axis.graph}
    rho = given.rho or tuning.RHO * context.units.rho(len(context.axes))
    model = ModelSettings(rank=rank, rho=rho, factors={**factors, **given.factors})
    return fit_lengths(model, context.to_tensor(standard), context.axes)


def _clusters(held: np.ndarray, left: np.ndarray, context: SearchContext) -> np.ndarray:
    """`left` marks the readings that are not `held`."""
    is_dark = np.zeros((1,) * (held.ndim - 1), bool)
    if context.view.along and context.view.across is not None:
        is_dark = left.sum(axis=0).sum(axis=context.view.along[0], keepdims=True) < MIN_READINGS
    labels = [gap_clusters(tile, is_dark) for tile in held]
    firsts = np.cumsum([0, *(2 * (tile.max(initial=0) // 2 + 1) for tile in labels)])
    return np.concatenate([tile + first * (1 - tile % 2) for tile, first in zip(labels, firsts, strict=False)])


class _Validation:
    """Held-out readings, and the trials that were scored on them."""

    def __init__(self, tiles: CanvasTiles, held: np.ndarray, context: SearchContext) -> None:
        self.truth = tiles.values
        self.held = held
        self.training = tiles._replace(values=np.where(held, np.nan, tiles.values))
        self.clusters = _clusters(held, ~np.isnan(self.training.values), context)
        self.trials: list[Trial] = []

    def losses(self, candidate: Candidate, estimate: np.ndarray) -> np.ndarray:
        errors = candidate.errors(estimate, self.truth, self.held)
        if len(errors):
            baseline = candidate.baselines[0]
            rmse = float(np.sqrt(np.mean(errors**2)) * np.median(baseline.levels.scale))
            self.trials.append({"seasonal": baseline.seasonal, "rank": candidate.model.rank or 0, "rmse": rmse})
            kind = "seasons" if baseline.seasonal else "levels"
            log.info("search: %s and rank %d have a held-out RMSE of %.4g", kind, candidate.model.rank, rmse)
        return errors**POWER


def new_estimator(tiles: int, context: SearchContext) -> CovarianceEstimator:
    """An estimator that has learned nothing yet, for a stack of so many tiles."""
    dictionaries = [context.dictionary(axis - 1) if axis else stack_dictionary(tiles) for axis in context.modes]
    return CovarianceEstimator(dictionaries, context.config.solver.seed, context.config.solver.device)


def _best_baseline(fold: Fold, kinds: Sequence[bool], validation: _Validation, context: SearchContext) -> Candidate:
    estimator = new_estimator(len(validation.held), context)

    def started(baselines: Sequence[Baseline]) -> Candidate:
        candidate = Candidate(baselines, _low_rank_model(0, None, context), estimator.fork(), context)
        return candidate.fit_global_part(validation.training, afresh=True)

    def raced(rival: Candidate) -> np.ndarray:
        return rival.learn(tuning.RACE_STEPS).estimate()

    rivals = [started(fold.with_kind(seasonal)) for seasonal in kinds]
    if len(rivals) > 1:
        estimates = side_by_side([partial(raced, rival) for rival in rivals])
        return rivals[int(np.argmin([losses.sum() for losses in map(validation.losses, rivals, estimates)]))]
    return rivals[0]


def is_seasonal(tiles: CanvasTiles, fold: Fold, context: SearchContext) -> bool:
    """Whether the seasons make a better baseline for `tiles` than the levels do."""
    validation = _Validation(tiles, fold.held, context)
    return _best_baseline(fold, (False, True), validation, context).baselines[0].seasonal


def _best_rank(first: Candidate, ranks: Sequence[int], validation: _Validation) -> tuple[Candidate, np.ndarray]:
    """The last of the `ranks` to win against the one before it, and its estimate."""
    context = first.context
    best: tuple[Candidate, np.ndarray, np.ndarray] | None = None
    for rank in ranks:
        estimator = first.estimator.fork()
        has_amplitude = rank and not context.config.model.amplitude
        estimator.amplitude = np.ones(len(tuning.AMPLITUDE_KNOTS)) if has_amplitude else None
        candidate = first
        if rank or len(ranks) > 1:
            candidate = Candidate(first.baselines, _low_rank_model(rank, first.standard, context), estimator, context)
            candidate.fit_global_part(validation.training).learn(tuning.TRIAL_STEPS)
        estimate = candidate.estimate()
        losses = validation.losses(candidate, estimate)
        if best and not (len(losses) and wins(losses, best[2], validation.clusters)):
            break
        best = candidate, estimate, losses
    assert best
    return best[:2]


def _first_examples(
    chosen: Candidate, estimate: np.ndarray | None, tiles: CanvasTiles, validation: _Validation
) -> Examples:
    """The examples of the first fold, and some real gaps, whose truth is NaN. `estimate` may be yet to come."""
    if estimate is None:
        estimate = chosen.fork().estimate()
        validation.losses(chosen, estimate)
    held = validation.held
    share = tuning.JUDGED_GAPS / max(int(tiles.wanted.sum()), 1)
    asked = held | tiles.wanted & (np.random.default_rng(0).random(held.shape, np.float32) < share)
    clusters = np.zeros(np.count_nonzero(asked), int)
    clusters[held[asked]] = validation.clusters
    return chosen.examples(estimate, tiles.values, asked, clusters)


def _more_examples(chosen: Candidate, tiles: CanvasTiles, fold: Fold, number: int) -> Examples:
    """Examples under other gaps. The covariance has seen their readings, so they only train the network."""
    context = chosen.context
    validation = _Validation(tiles, fold.held, context)
    candidate = Candidate(fold.with_kind(chosen.baselines[0].seasonal), chosen.model, chosen.estimator.fork(), context)
    candidate.knot_levels = chosen.knot_levels
    estimate = candidate.fit_global_part(validation.training, afresh=True).estimate()
    return candidate.examples(
        estimate, tiles.values, validation.held, validation.clusters + 4 * number * tiles.values.size
    )


def _variance_ratio(examples: Examples, simulated: np.ndarray) -> float:
    """The variance of the held-out errors over that of the `simulated` ones, drawn toward 1 where gaps are few."""
    clusters = np.unique(examples.cluster, return_inverse=True)[1]
    errors = (examples.truth - examples.estimate, simulated)
    real, expected = (np.bincount(clusters, (error * examples.importance) ** 2) for error in errors)
    if not (real.any() and expected.any()):
        return 1.0
    noise = np.sum((real / real.sum() - expected / expected.sum()) ** 2)  # the variance of the ratio's logarithm
    return float((real.sum() / expected.sum()) ** (tuning.MISFIT**2 / (tuning.MISFIT**2 + noise)))


def search(
    tiles: CanvasTiles,
    baselines: Sequence[Baseline],
    folds: Sequence[Fold],
    kinds: Sequence[bool],
    context: SearchContext,
) -> SearchResult:
    """Learn the model from `tiles`, whose `baselines` have seen all readings.

    The first of the `folds` judges the choices, and all of them train the network. `kinds` lists the values of
    `Baseline.seasonal` to try.
    """
    config = context.config
    held = folds[0].held
    validation = _Validation(tiles, held, context)
    on_tracks = context.some_tracks(tiles, tuning.HELD_OUT[0], np.random.default_rng(0)) is not None
    steps = tuning.TRACK_STEPS if on_tracks else tuning.FIRST_STEPS
    first = _best_baseline(folds[0], kinds, validation, context)
    first.learn(steps - first.estimator.steps)
    seasonal = first.baselines[0].seasonal
    ranks = (0,) if first.baselines[0].seasons or on_tracks else (0, *tuning.RANKS)
    ranks = ranks if config.model.rank is None else (config.model.rank,)
    chosen, estimate = (first, None) if ranks == (0,) else _best_rank(first, ranks, validation)
    final = chosen.fork()  # which goes on to learn from the held-out readings too
    jobs = [partial(_first_examples, chosen, estimate, tiles, validation)]
    jobs += [partial(_more_examples, chosen, tiles, fold, at) for at, fold in enumerate(folds[1:], 1)]

    def train(parts: list[Examples]) -> tuple[Calibration, Examples]:
        with_gaps, *more = parts
        gaps = with_gaps.take(np.isnan(with_gaps.truth))
        unseen = with_gaps.take(~np.isnan(with_gaps.truth))
        variables = int(context.variables.max()) + 1
        settings = config.search.correct is not False, config.solver.seed, config.solver.device
        return calibrate(Examples.joined([unseen, *more]), gaps, len(unseen.truth), variables, *settings), unseen

    def finish() -> np.ndarray:
        simulated = final.expected_errors()
        final.baselines = [replace(baseline, seasonal=seasonal) for baseline in baselines]
        final.fit_global_part(tiles).learn(0 if on_tracks else tuning.LAST_STEPS)
        return simulated

    (calibration, unseen), simulated = gathered_beside(jobs, train, finish)
    log.info("search: the correction removes %.1f%% of the held-out loss", 100 * calibration.gain)
    variance = _variance_ratio(unseen, simulated[held])
    estimator = final.estimator.without_sample()
    return SearchResult(final.settings(), estimator, seasonal, calibration, variance, validation.trials)


def learn_group(
    tiles: CanvasTiles,
    baselines: Sequence[Baseline],
    context: SearchContext,
    result: SearchResult,
    blocks: Sequence[np.ndarray],
) -> list[Group]:
    """The covariances among another group of the coupled mode, with all else as in `result`."""
    estimator = result.estimator.for_other_group(context.dictionary(context.structure.coupled))
    candidate = Candidate(baselines, replace(result.model, amplitude=None), estimator, context)
    if result.model.amplitude:
        candidate.knot_levels = (np.array(result.model.amplitude.levels) - context.units.mean) / context.units.scale
    candidate.fit_global_part(tiles, afresh=True).learn(tuning.GROUP_STEPS)
    return in_blocks(estimator, blocks)
