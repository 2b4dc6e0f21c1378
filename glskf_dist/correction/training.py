"""Training the network on held-out readings, deciding whether to keep its correction, and calibrating its intervals."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use

from glskf_dist.correction.dry import Drying, find_drying
from glskf_dist.correction.features import DARK, KINDS, ORDINARY, Rows
from glskf_dist.correction.network import POWER, Network, Output, train
from glskf_dist.seasonal.roots import MAX_ZEROS, square

COVERAGES = np.append(np.linspace(0, 0.99, 100), [0.995, 0.999, 1.0])
USUAL_COVERAGE = 0.9  # at which the kinds of gap are brought into line
UNMEASURED_WIDTHS = (1.0, 1.0, 2.0)  # for each kind of gap, where none of that kind was held out
MAX_EXTRA_RANK = 0.03  # by which few clusters of errors may raise a quantile
MAX_OPTIMISM = 1.2  # by which the errors of readings that the covariance has seen can be too small
TRUSTS = (1.0, 0.7, 0.4, 0.1)  # in the sides that the network has learned
SLOPES = (0.25, 0.15, 0.35, 0.45)  # of the log of the sides in that of the depth; a random walk has 0.5
TIE = 0.003  # of the loss. Choices so close to the best are averaged with it, so that rounding cannot decide.
JUDGED_ERRORS = 40_000
WEIGHTS = (0.5, 0.75, 1.0)  # of the correction
STRETCHES = (16, 8, 4, 2)  # into which the sample may be cut, to deal its gaps into two halves
MAX_LEAK = 0.03  # the share of the examples that may repeat a reading of the other half
MIN_HALF = 0.25  # of the examples
MIN_ERRORS = 10
MIN_GAPS = 100  # real ones of a kind, on which a total can be kept
MIN_Z_SCORE = 2.0  # standard errors by which a richer model must win
MIN_RELATIVE_GAIN = 0.005
GAIN_BY_LUCK = 0.3  # over the effective number of clusters: with a few large ones, the standard error is itself a guess
TOTAL_TOLERANCE = 0.01  # of the sum of the fills; to remove a smaller bias would only add to the typical error
LIFT_STEPS = 3  # of Newton's method, on a function that is nearly linear
MAX_LIFT = 0.5


class Examples(NamedTuple):
    """Held-out readings. The estimate and the truth are standardised by the baseline."""

    rows: Rows
    estimate: np.ndarray
    truth: np.ndarray
    centre: np.ndarray  # of the baseline, over the scale of the series
    amplitude: np.ndarray  # likewise
    variable: np.ndarray
    is_root: np.ndarray
    cluster: np.ndarray  # readings whose errors go together share a number
    place: np.ndarray  # from 0 to 1, along the sample's first smooth mode
    entry: np.ndarray  # its flat index in the sample, which several folds may hide

    @property
    def groups(self) -> np.ndarray:
        """A number for each variable and kind of gap."""
        return self.variable * KINDS + self.rows.kind

    @property
    def is_zero(self) -> np.ndarray:
        return self.truth <= self.rows.floor + 1e-4

    @property
    def zero_shares(self) -> np.ndarray:
        """Of each example's variable."""
        return (np.bincount(self.variable, self.is_zero) / np.maximum(np.bincount(self.variable), 1))[self.variable]

    @property
    def powers(self) -> np.ndarray:
        """Of the error in the loss. A quantity that is often zero has a median far below its mean, so it gets 2."""
        return np.where(self.zero_shares > MAX_ZEROS, 2.0, POWER)

    @property
    def importance(self) -> np.ndarray:
        """What each standardised error counts for. Those of a dark series may be huge, and are not corrected."""
        levels = np.abs(self.centre + self.amplitude * self.estimate)
        slopes = np.where(self.is_root, (levels + 0.5) / (self._root_level() + 0.5), 1)
        return self.amplitude * slopes * (self.rows.kind != DARK)

    def _root_level(self) -> float:
        return float(np.abs(self.centre[self.is_root]).mean()) + 1e-9 if self.is_root.any() else 1.0

    def in_data(self, standard: np.ndarray) -> np.ndarray:
        """`standard` as the data has it, up to a factor that brings each variable's spread near 1."""
        values = square(self.centre + self.amplitude * standard.astype(float), self.is_root)
        return np.where(self.is_root, values / (2 * self._root_level()), values)

    def take(self, chosen: np.ndarray) -> "Examples":
        return Examples._make([Rows(*(part[chosen] for part in self.rows)), *(part[chosen] for part in self[1:])])

    @classmethod
    def joined(cls, parts: Sequence["Examples"]) -> "Examples":
        rows = Rows(*map(np.concatenate, zip(*(part.rows for part in parts), strict=True)))
        return cls(rows, *map(np.concatenate, zip(*(part[1:] for part in parts), strict=True)))


class Calibration(NamedTuple):
    """The fields of `config.Correction` that the examples give."""

    network: Network
    weight: float
    lifts: np.ndarray
    quantiles: np.ndarray
    widths: np.ndarray
    gain: float  # the share of the held-out loss that the correction removes
    dryings: Sequence[Drying] = ()  # for each variable


def corrected_estimate(
    estimate: np.ndarray, rows: Rows, output: Output, weight: float, lift: np.ndarray | float
) -> np.ndarray:
    """The standardised fill of `rows`. It is lifted by a share of its interval's upper side, to keep totals."""
    change = weight * output.correction * (rows.kind != DARK) + lift * output.above
    return np.maximum(estimate + rows.scale * change, rows.floor)


def gap_clusters(held: np.ndarray, is_dark: np.ndarray) -> np.ndarray:
    """For each held-out entry, the odd number of its series if that `is_dark`, or the even one of its patch."""
    patches = 2 * scipy.ndimage.label(held & ~is_dark)[0]
    return np.where(is_dark, 1 + 2 * np.arange(is_dark.size).reshape(is_dark.shape), patches)[held]


def wins(losses: np.ndarray, rival: np.ndarray, clusters: np.ndarray) -> bool:
    """Whether `losses` are smaller beyond chance, with each cluster counted as one observation."""
    gains = rival - losses
    by_cluster = np.bincount(clusters, gains - gains.mean())
    chance = MIN_Z_SCORE * float(np.linalg.norm(by_cluster))
    shares = np.bincount(clusters) / len(clusters)
    least = max(MIN_RELATIVE_GAIN, GAIN_BY_LUCK * float(shares @ shares))
    return bool(np.count_nonzero(shares) > 2 and gains.sum() > max(chance, least * rival.sum()))


def _dealt(clusters: np.ndarray, places: np.ndarray, stretches: int) -> np.ndarray:
    """Whole clusters, by stretches that take turns: else one event, hidden in two folds, would be in both halves."""
    sizes = np.bincount(clusters)
    middles = np.bincount(clusters, places) / sizes
    half = (middles * stretches).astype(int) % 2
    spreads = np.bincount(clusters, np.abs(places - middles[clusters])) / sizes
    long = np.flatnonzero(spreads * stretches > 1)
    half[long[np.argsort(-sizes[long], kind="stable")]] = np.resize([0, 1, 1, 0], len(long))
    return half[clusters]


def _halves(clusters: np.ndarray, places: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """The half of each example, from the shortest stretches that keep the halves apart.

    Gaps that are wider than a stretch overlap those of the other half. A network that had learned them by heart would
    then seem to predict them.
    """
    _, firsts, readings = np.unique(entries, return_index=True, return_inverse=True)

    def leak(halves: np.ndarray) -> float:
        is_even = MIN_HALF <= halves.mean() <= 1 - MIN_HALF
        return max(float(np.mean(halves != halves[firsts][readings])), MAX_LEAK) if is_even else 1.0

    return min((_dealt(clusters, places, stretches) for stretches in STRETCHES), key=leak)


def _lifts(examples: Examples, output: Output, weight: float, variables: int) -> np.ndarray:
    """What brings the sum of the fills back to that of the solver's, which is a mean and has no floor.

    There is one lift for each of the `Examples.groups`.
    """
    groups = examples.groups
    lifts = np.zeros(variables * KINDS)

    def sums(values: np.ndarray) -> np.ndarray:
        return np.bincount(groups, values, len(lifts))

    def total(lifts: np.ndarray) -> np.ndarray:
        fills = corrected_estimate(examples.estimate, examples.rows, output, weight, lifts[groups])
        return sums(examples.in_data(fills))

    # The mean of a square is the square of the mean plus the variance, which two points on either side show.
    errors = examples.truth - examples.estimate
    due = sums(examples.in_data(examples.estimate + errors) + examples.in_data(examples.estimate - errors)) / 2
    slack = TOTAL_TOLERANCE * np.abs(due) * (sums(examples.powers == 2) == 0)  # a squared error only gains without bias
    due = np.clip(total(lifts), due - slack, due + slack)
    for _ in range(LIFT_STEPS):
        found = total(lifts)
        slopes = (total(lifts + 0.01) - found) / 0.01
        lifts = np.clip(lifts + (due - found) / np.where(slopes > 0, slopes, np.inf), -MAX_LIFT, MAX_LIFT)
    return lifts


def _dryings(examples: Examples, fills: np.ndarray, variables: int) -> list[Drying]:
    """For variables whose median is zero. Only ordinary gaps are dried: in others, nothing tells dry from wet."""
    floor = examples.rows.floor
    suits = (examples.zero_shares > 0.5) & (examples.rows.kind == ORDINARY) & ~examples.is_root
    dryings = [Drying()] * variables
    for variable in np.unique(examples.variable[suits]):
        members = suits & (examples.variable == variable)
        heights, truth = (values[members] - floor[members] for values in (fills, examples.truth))
        dryings[variable] = find_drying(heights, truth, examples.amplitude[members], examples.is_zero[members].mean())
    return dryings


def _lifts_on_gaps(gaps: Examples, calibration: Calibration, variables: int, device: str) -> np.ndarray:
    """The lifts, found anew on real gaps, which may be deeper than any that could be held out.

    A root keeps its lift, which depends on the size of the errors. So does a dried variable, whose cut depends on it.
    """
    dried = [variable for variable, drying in enumerate(calibration.dryings) if drying.cut]
    is_free = ~gaps.is_root & ~np.isin(gaps.variable, dried)
    has_enough = np.bincount(gaps.groups[is_free], minlength=variables * KINDS) >= MIN_GAPS
    output = calibration.network.predict(gaps.rows.features, device=device)
    found = _lifts(gaps._replace(truth=gaps.estimate), output, calibration.weight, variables)
    return np.where(has_enough, found, calibration.lifts)


def _best_sides(network: Network, rows: Rows, output: Output, errors: np.ndarray) -> Network:
    """With few gaps the network learns their sides by heart, and the depth alone is the better guide."""
    some = slice(None, None, len(errors) // JUDGED_ERRORS + 1)
    depths = (network.log_widening(rows.features[some]) / network.slope).astype(float)
    sides = np.where(errors > 0, output.above, output.below)[some]
    learned = np.log(sides / network.unit) - network.slope * depths
    sizes = np.log(np.abs(errors[some]) + 1e-6 * network.unit)
    kinds = [members for kind in range(KINDS) if (members := rows.kind[some] == kind).any()]

    def pinball_loss(choice: tuple[float, float]) -> float:
        excess = sizes - choice[0] * learned - choice[1] * depths
        for members in kinds:
            excess[members] -= np.quantile(excess[members], USUAL_COVERAGE)
        return float(np.mean(excess * (USUAL_COVERAGE - (excess < 0))))

    choices = list(itertools.product(TRUSTS, SLOPES))
    losses = np.array(list(map(pinball_loss, choices)))
    weights = np.exp((losses.min() - losses) / (TIE * losses.min() + 1e-30))
    return network.with_sides(*np.average(choices, axis=0, weights=weights))


def _usual_quantile(ratios: np.ndarray, clusters: np.ndarray) -> float:
    """The rank that gives a new error the usual coverage, however few clusters of errors were held out."""
    shares = np.bincount(clusters) / len(clusters)
    extra = max(min(float(shares @ shares), MAX_EXTRA_RANK), 1 / len(ratios))
    return float(np.quantile(ratios, min(USUAL_COVERAGE * (1 + extra), 1.0)))


def _widths(ratios: np.ndarray, kinds: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """For each kind of gap, the factor on the network's sides that gives the usual coverage."""
    overall = _usual_quantile(ratios, clusters)
    widths = np.multiply(UNMEASURED_WIDTHS, overall)
    for kind in range(KINDS):
        if (members := kinds == kind).sum() >= MIN_ERRORS:
            widths[kind] = _usual_quantile(ratios[members], clusters[members])
    return np.maximum(widths, 1e-6)


def calibrate(
    examples: Examples,
    gaps: Examples,
    unseen: int,
    variables: int,
    may_correct: bool,
    seed: int,
    device: str = "cpu",
) -> Calibration:
    """Train the network, and judge each of its pair on the examples that the other was trained on.

    The covariance was learned without the first `unseen` examples. The others are many, but a little too easy.
    `gaps` are some of the real gaps, which have no truth. The totals are kept on them.
    """
    rows, estimate = examples.rows, examples.estimate
    clusters = np.unique(examples.cluster, return_inverse=True)[1]
    halves = _halves(clusters, examples.place, examples.entry) if len(clusters) else clusters
    targets = (examples.truth - estimate) / rows.scale
    lowest = (rows.floor - estimate) / rows.scale
    importance = rows.scale * examples.importance
    powers = examples.powers
    network = train(rows.features, targets, lowest, importance, powers, halves, np.random.default_rng(seed), device)
    if len(targets) < MIN_ERRORS:
        laplace = np.log1p(-np.minimum(COVERAGES, 0.9999)) / np.log(1 - USUAL_COVERAGE)
        return Calibration(network, 0.0, np.zeros(variables * KINDS), laplace, np.array(UNMEASURED_WIDTHS), 0.0)
    output = network.predict(rows.features, 1 - halves, device)
    network = _best_sides(network, rows, output, targets - min(WEIGHTS) * output.correction)
    output = network.predict(rows.features, 1 - halves, device)
    truth = examples.in_data(examples.truth)
    weights = (0.0, *WEIGHTS) if may_correct else (0.0,)
    lifts = {weight: _lifts(examples, output, weight, variables) for weight in weights}
    fills = {at: corrected_estimate(estimate, rows, output, at, lifts[at][examples.groups]) for at in weights}
    losses = {at: np.abs(examples.in_data(fills[at]) - truth) ** powers * (rows.kind != DARK) for at in weights}
    weight = min(weights, key=lambda weight: losses[weight].sum())
    if not wins(losses[weight], losses[0.0], clusters):
        weight = 0.0
    gain = 1 - losses[weight].sum() / losses[0.0].sum() if weight else 0.0

    errors = (examples.truth - fills[weight]) / rows.scale
    ratios = np.maximum(errors / output.above, -errors / output.below)
    widths = _widths(ratios, rows.kind, clusters)
    if unseen >= MIN_ERRORS:
        excess = np.quantile((ratios / widths[rows.kind])[:unseen], USUAL_COVERAGE)
        widths *= np.clip(excess, 1, MAX_OPTIMISM)
    quantiles = np.quantile(ratios / widths[rows.kind], COVERAGES)
    quantiles /= np.interp(USUAL_COVERAGE, COVERAGES, quantiles) or 1
    dryings = _dryings(examples, fills[weight], variables) if may_correct else []
    calibration = Calibration(network, weight, lifts[weight], quantiles, widths, gain, dryings)
    return calibration._replace(lifts=_lifts_on_gaps(gaps, calibration, variables, device))
