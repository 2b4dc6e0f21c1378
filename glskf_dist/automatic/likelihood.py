"""Learning the local covariance by maximum likelihood, on a sample of tiles.

The gradient of the likelihood in any parameter is a statistic of the dual, less the expectation of that
statistic. One simulated tensor, given the same gaps, stands in for the expectation. Each step moves every
parameter by a power of the ratio of the two, as in MacKay's updates.

Arrays here have the coupled mode first and the stack of tiles second. Within a step, those of the sample's size are on
the estimator's device. Between steps all is on the host, so an estimator can be copied and sent anywhere.
"""

import copy
import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from glskf_dist.automatic import tuning
from glskf_dist.automatic.dictionary import Dictionary
from glskf_dist.automatic.tuning import NOISE_FLOOR
from glskf_dist.linalg.backend import (
    Array,
    asarray_like,
    from_device,
    invert_lower,
    namespace,
    sum_of_products,
    to_device,
    to_host_float64,
    unfolding,
)
from glskf_dist.linalg.bases import EIGEN_LIMIT, Basis
from glskf_dist.linalg.covariance import Matrix, as_covariance, weighted_sum
from glskf_dist.linalg.gap_system import GapSystem
from glskf_dist.linalg.kronecker import scaled
from glskf_dist.linalg.reading_system import FEW_READINGS, ReadingSystem
from glskf_dist.linalg.spectral import SpectralCovariance
from glskf_dist.runtime.side_by_side import side_by_side

System = GapSystem | ReadingSystem


class Knots(NamedTuple):
    """Each entry's place among the knots of the amplitude: the knot below it, and how far it is to the next."""

    below: np.ndarray
    beyond: np.ndarray

    @classmethod
    def of(cls, level: np.ndarray, knots: np.ndarray) -> "Knots":
        position = np.interp(level, knots, np.arange(len(knots)))
        below = np.minimum(position.astype(np.int8), len(knots) - 2)
        return cls(below, (position - below).astype(np.float32))

    def interpolate(self, knots: np.ndarray) -> np.ndarray:
        knots = knots.astype(np.float32)
        return knots[self.below] + np.diff(knots)[self.below] * self.beyond

    def share_out(self, values: np.ndarray, count: int) -> np.ndarray:
        upper = np.bincount(self.below.ravel() + 1, (values * self.beyond).ravel(), count)
        return upper + np.bincount(self.below.ravel(), (values * (1 - self.beyond)).ravel(), count)


class GapSteps(NamedTuple):
    """How far a solve for the gaps goes: the arguments of `GapSystem.complete`."""

    max_steps: int
    reduction: float
    broad_steps: int = 0


def _ratio(seen: np.ndarray, expected: np.ndarray, prior: float | np.ndarray, pull: float | np.ndarray) -> np.ndarray:
    return np.clip((np.maximum(seen, 0) + pull) / (np.maximum(expected, 0) + prior), 0.3, 3.0)


def _matrix_step(matrix: Array, anchor: Array, seen: Array, expected: Array, pace: float) -> Array:
    """A scoring step on a full covariance, under an inverse-Wishart prior around `anchor`. It stays definite."""
    xp = namespace(matrix)
    size = len(matrix)
    eye = xp.eye(size)
    count = tuning.MATRIX_PRIOR * size
    jitter = 1e-6 * matrix.diagonal().mean() * eye
    root = xp.linalg.cholesky(matrix + jitter)
    inverse_root = invert_lower(root)
    seen, expected = (root.T @ (statistic + statistic.T) @ root / 2 for statistic in (seen, expected))
    gradient = seen - expected + count * (inverse_root @ (anchor + jitter) @ inverse_root.T - eye)
    information, axes = xp.linalg.eigh(expected)
    axes = axes * (xp.maximum(information, 0) + count) ** -0.25
    scaling = axes @ axes.T
    moves, directions = xp.linalg.eigh(scaling @ gradient @ scaling)
    basis = root @ directions * xp.minimum(1 + abs(moves), 30.0) ** (pace / 2 * xp.sign(moves))
    return basis @ basis.T


def shared_basis(matrices: Sequence[Matrix], like: Array) -> Basis:
    """The eigenvectors that all terms share on a mode: in the main, those of the first."""
    return Basis(weighted_sum([1, 0.01], matrices[:2]), like)


def _through_neighbours(matrix: np.ndarray, mixture: np.ndarray, dark: np.ndarray) -> np.ndarray:
    """`matrix`, in which the indices with no reading follow the others as they do under `mixture`.

    Nothing can be learned of their own size, and the common one would mute a neighbour's large swings.
    """
    lit = ~dark
    known = mixture[np.ix_(lit, lit)] + 1e-9 * np.eye(lit.sum())
    follow = np.linalg.solve(known, mixture[np.ix_(lit, dark)]).T
    own = mixture[np.ix_(dark, dark)] - follow @ mixture[np.ix_(lit, dark)]
    across = follow @ matrix[np.ix_(lit, lit)]
    whole = matrix.copy()
    whole[np.ix_(dark, lit)] = across
    whole[np.ix_(lit, dark)] = across.T
    whole[np.ix_(dark, dark)] = across @ follow.T + own * matrix.diagonal()[lit].mean()
    return whole


def _is_tapered_field(dictionaries: Sequence[Dictionary]) -> bool:
    """Whether several modes are smooth and cut by the sample, which tapers their kernels."""
    return sum(dictionary.smooth and not dictionary.whole for dictionary in dictionaries) > 1


class CovarianceEstimator:
    """The paper's K_R as four product terms, each a weight times one matrix on each mode.

    A matrix starts as a mixture of its mode's dictionary. Where the sample holds the whole mode, it then becomes a
    full matrix with that mixture as its prior: every term's on the coupled mode, and the first term's on the others.
    """

    def __init__(self, dictionaries: Sequence[Dictionary], seed: int, device: str = "cpu") -> None:
        self.dictionaries = list(dictionaries)
        self.device = device
        self.rng = np.random.default_rng(seed)
        self.weights = np.array(dictionaries[0].term_variances)
        self.shares = [dictionary.start.copy() for dictionary in dictionaries]
        self.scales = np.ones((len(self.weights), dictionaries[0].matrices[0].shape[0]))
        self.full_matrices: dict[
            tuple[int, int], np.ndarray
        ] = {}  # by (term, mode): matrices that have left the dictionary
        self.amplitude: np.ndarray | None = None
        self.unobserved = np.zeros(self.scales.shape[1], dtype=bool)  # indices of the coupled mode with no reading
        self.only_coupled = False
        self.has_short_kernels = _is_tapered_field(dictionaries)  # until a solve on the readings stalls
        self.steps = 0
        self.stretches: dict[int, np.ndarray] = {}  # by term: what has been done to the leading directions
        self.completed = np.zeros((), np.float32)  # the values with their gaps as last solved for
        self.simulated_errors = np.zeros((), np.float32)  # of the last simulated tensor's fill

    def without_sample(self) -> "CovarianceEstimator":
        """A copy that holds what was learned, and none of the sample's arrays."""
        light = copy.copy(self)
        light.completed = light.simulated_errors = np.zeros((), np.float32)
        return light

    def fork(self) -> "CovarianceEstimator":
        """An independent copy that shares the dictionaries."""
        return copy.deepcopy(self, {id(dictionary): dictionary for dictionary in self.dictionaries})

    def for_other_group(self, dictionary: Dictionary) -> "CovarianceEstimator":
        """An estimator for other indices of the coupled mode, which keeps all that was learned about the rest."""
        other = self.fork()
        other.dictionaries[0], other.scales = dictionary, np.ones((len(self.weights), dictionary.matrices[0].shape[0]))
        other.full_matrices = {key: matrix for key, matrix in other.full_matrices.items() if key[1]}
        other.stretches = {}
        other.only_coupled = True
        other.has_short_kernels = _is_tapered_field(other.dictionaries)
        other.steps = tuning.MIXTURE_STEPS - 2
        return other

    def mixture(self, term: int, mode: int) -> np.ndarray:
        """The term's mix of the mode's dictionary. Only on a long smooth mode is it a `Stationary` and no array."""
        return cast(np.ndarray, weighted_sum(list(self.shares[mode][term]), self.dictionaries[mode].matrices))

    def matrix(self, term: int, mode: int) -> np.ndarray:
        matrix = self.full_matrices[term, mode] if (term, mode) in self.full_matrices else self.mixture(term, mode)
        if mode:
            return matrix
        matrix = matrix * np.sqrt(np.outer(self.scales[term], self.scales[term]))
        return _through_neighbours(matrix, self.mixture(term, 0), self.unobserved) if self.unobserved.any() else matrix

    def spectral(self, values: np.ndarray) -> tuple[SpectralCovariance, list[list[np.ndarray]]]:
        """The present model of `values`, on the device, and the spectra of its terms on the modes after the first."""
        terms, modes = range(len(self.weights)), range(1, values.ndim)
        like = to_device(np.empty(0, values.dtype), self.device)
        is_dark = np.isnan(values).reshape(len(values), -1).all(axis=1)
        self.unobserved = is_dark & ~is_dark.all()
        matrices = [[self.matrix(term, mode) for term in terms] for mode in modes]
        bases = [shared_basis(row, like) for row in matrices]
        spectra = [
            [np.maximum(basis.spectrum(row[term]), 1e-9) for basis, row in zip(bases, matrices, strict=True)]
            for term in terms
        ]
        coupled = [self.weights[term] * self.matrix(term, 0) for term in terms]
        floor, flat = NOISE_FLOOR * np.eye(len(values)), [np.ones(size) for size in values.shape[1:]]
        return SpectralCovariance([*coupled, floor], [*spectra, flat], bases, like), spectra

    def _gap_steps(self, values: np.ndarray, scored: bool) -> GapSteps:
        """A solve whose answer is `scored` goes further than one for a step of the likelihood."""
        steps = tuning.SERIES_GAP_STEPS
        if sum(dictionary.smooth for dictionary in self.dictionaries) != 1:
            gaps = int(np.isnan(values).sum())
            spacing = math.sqrt(gaps / max(values.size - gaps, 1))
            steps = int(np.clip(tuning.STEPS_A_SPACING * spacing, tuning.MIN_GAP_STEPS, tuning.MAX_GAP_STEPS))
        if scored:
            return GapSteps(
                tuning.PREDICTION_FACTOR * steps, tuning.PREDICTION_REDUCTION, tuning.PREDICTION_BROAD_STEPS
            )
        return GapSteps(steps, tuning.STEP_REDUCTION)

    def _system(self, model: SpectralCovariance, values: np.ndarray) -> System:
        """The faster way to fill the gaps of `values`."""
        missing = to_device(np.isnan(values), self.device)
        if self.has_short_kernels and 1 - FEW_READINGS <= float(missing.mean()) < 1:
            products = [
                scaled([as_covariance(self.matrix(term, mode)) for mode in range(values.ndim)], weight)
                for term, weight in enumerate(self.weights)
            ]
            return ReadingSystem(model, products, NOISE_FLOOR, missing)
        is_field = sum(dictionary.smooth for dictionary in self.dictionaries) > 1
        return GapSystem(model, namespace(missing).flatnonzero(missing), is_field)

    def _complete(self, system: System, values: np.ndarray, knots: Knots | None, steps: GapSteps) -> Array:
        start = np.where(np.isnan(values), self.completed, values)
        if knots is None or self.amplitude is None:
            completed = system.complete(to_device(start, self.device), *steps)
            self.completed = from_device(completed)
        else:
            amplitude = knots.interpolate(self.amplitude)
            completed = system.complete(to_device(start / amplitude, self.device), *steps)
            self.completed = from_device(completed) * amplitude
        return completed

    def predict(self, values: np.ndarray, knots: Knots | None = None) -> np.ndarray:
        """`values` with the gaps at their conditional mean."""
        system = self._system(self.spectral(values)[0], values)
        self._complete(system, values, knots, self._gap_steps(values, scored=True))
        return np.asarray(self.completed)

    def _simulate(self, system: System, steps: GapSteps) -> tuple[Array, Array]:
        """A rotated tensor drawn from the model, and the errors with which its gaps would be filled."""
        model = system.model
        # The noise comes from the host, so that a seed gives the same model on any device.
        noise = to_device(self.rng.standard_normal(model.shape, dtype=np.float32), self.device)
        # Rounding can swap two eigenvectors. Noise that is rotated like the data then still gives the same draw.
        simulated = model.draw_rotated(model.rotate(noise))
        return simulated, system.fill_errors(simulated, *steps)

    def expected_errors(self, values: np.ndarray) -> np.ndarray:
        """The errors of `predict` on one simulated tensor that has the gaps of `values`."""
        system = self._system(self.spectral(values)[0], values)
        return from_device(self._simulate(system, self._gap_steps(values, scored=True))[1])

    def step(self, values: np.ndarray, knots: Knots | None = None) -> None:
        model, spectra = self.spectral(values)
        system = self._system(model, values)
        steps = self._gap_steps(values, scored=False)

        def solve_data() -> tuple[Array, Array]:
            completed = model.rotate(self._complete(system, values, knots, steps))
            return completed, model.solve_rotated(completed)

        def solve_simulation() -> tuple[Array, Array]:
            simulated, errors = self._simulate(system, steps)
            self.simulated_errors = from_device(errors)
            completed = simulated - model.rotate(errors)
            return completed, model.solve_rotated(completed)

        completed, rotated = zip(*side_by_side([solve_data, solve_simulation]), strict=True)
        if isinstance(system, ReadingSystem) and system.has_stalled:
            self.has_short_kernels = False
        if knots is not None and self.amplitude is not None and not self.only_coupled:
            pairs = zip(rotated, completed, strict=True)
            energies = (model.rotate(dual, back=True) * model.rotate(tensor, back=True) for dual, tensor in pairs)
            is_read = ~np.isnan(values)
            seen, expected = (knots.share_out(from_device(each) * is_read, len(self.amplitude)) for each in energies)
            seen *= expected.sum() / max(seen.sum(), 1e-30)
            growth = _ratio(seen, expected, tuning.LEVEL_PRIOR, tuning.LEVEL_PRIOR)
            self.amplitude = self.amplitude * growth**tuning.AMPLITUDE_PACE
        atom_spectra = [
            np.array([basis.spectrum(matrix) for matrix in dictionary.matrices])
            for basis, dictionary in zip(model.bases, self.dictionaries[1:], strict=True)
        ]
        terms = range(len(self.weights))
        side_by_side([partial(self._update_term, term, model, spectra[term], atom_spectra, rotated) for term in terms])
        self.steps += 1
        if self.steps in tuning.LEADING_STEPS and self._may_leave_dictionary(0):
            draw = completed[0] + model.rotate(to_device(self.simulated_errors, self.device))
            self._share_leading_directions(draw, model.strengths[:-1])

    def _share_leading_directions(self, draw: Array, strengths: np.ndarray) -> None:
        """Fit each term's variance along the coupled mode's leading directions to a rotated posterior `draw`.

        A few directions hold most of the variance, yet weigh little in the likelihood, so its steps would take very
        long to move them to the term whose kernels suit them.
        """
        rows = draw.reshape(len(draw), -1)
        terms = range(len(self.weights))
        most = tuning.LEADING_WITH_CYCLES if self.dictionaries[0].cycles else tuning.LEADING_DIRECTIONS
        count = min(most, len(rows) // 2)
        directions = np.linalg.eigh(from_device(rows @ rows.T).astype(float))[1][:, len(rows) - count :]
        powers = from_device(asarray_like(directions.T, rows) @ rows) ** 2
        strengths = strengths.astype(np.float32)
        before = np.transpose(
            [self.weights[t] * (self.matrix(t, 0) @ directions * directions).sum(axis=0) for t in terms]
        )
        variances = before.astype(np.float32)
        for _ in range(tuning.LEADING_ITERATIONS):
            precisions = 1 / (variances @ strengths + NOISE_FLOOR)
            seen = (powers * precisions**2) @ strengths.T * variances + tuning.LEADING_PRIOR
            variances *= seen / (precisions @ strengths.T * variances + tuning.LEADING_PRIOR * variances / before)
        for term, growth in zip(terms, np.clip(variances / before, 1 / 30, 30).T, strict=True):
            sizes = np.sqrt(self.scales[term])
            stretch = (np.eye(len(rows)) + directions * (np.sqrt(growth) - 1) @ directions.T) * sizes / sizes[:, None]
            self.full_matrices[term, 0] = stretch @ self.full_matrices.get((term, 0), self.mixture(term, 0)) @ stretch.T
            self.stretches[term] = stretch @ self.stretches[term] if term in self.stretches else stretch

    def _update_term(
        self,
        term: int,
        model: SpectralCovariance,
        spectra: Sequence[np.ndarray],
        atom_spectra: Sequence[np.ndarray],
        rotated: Sequence[Array],
    ) -> None:
        """Every statistic below comes as a pair: that of the data, and that of the probe."""
        shape = rotated[0].shape
        # With the root of the strength in each column, a statistic on the coupled mode is a Gram matrix.
        root = asarray_like(np.sqrt(self.weights[term] * model.strengths[term]), rotated[0])
        rows = [tensor.reshape(shape[0], -1) * root for tensor in rotated]
        coupled = asarray_like(self.matrix(term, 0), rotated[0])
        images = [coupled @ row for row in rows]
        energies = [
            to_host_float64(sum_of_products(row, image, (0, 1), 0)).reshape(shape[1:])
            for row, image in zip(rows, images, strict=True)
        ]
        growth = float(np.clip((energies[0].sum() + 1e-3) / (energies[1].sum() + 1e-3), 0.05, 20.0))
        if self.only_coupled:
            growth = 1.0
        # The weight takes the change in size, so the matrices see only the change in shape.
        self.weights[term] = max(self.weights[term] * growth, 1e-3 * NOISE_FLOOR)
        scaling = np.sqrt(np.outer(self.scales[term], self.scales[term]))
        seen, expected = (from_device(row @ row.T) * scaling for row in rows)
        self._update_coupled(term, seen / growth, expected)

        for mode in range(1, len(shape)) if not self.only_coupled else ():
            spectrum = spectra[mode - 1]
            if term == 0 and self._may_leave_dictionary(mode):
                vectors = model.bases[mode - 1].vectors
                vectors = vectors / asarray_like(np.sqrt(spectrum), vectors)
                moments = (
                    unfolding(row.reshape(shape), mode) @ unfolding(image.reshape(shape), mode).T
                    for row, image in zip(rows, images, strict=True)
                )
                seen, expected = (from_device(vectors @ moment @ vectors.T) for moment in moments)
                self._free_step(term, mode, seen / growth, expected)
            else:
                others = tuple(axis for axis in range(len(shape) - 1) if axis != mode - 1)
                seen, expected = (atom_spectra[mode - 1] @ (energy.sum(axis=others) / spectrum) for energy in energies)
                self._mixture_step(term, mode, seen / growth, expected)

    def _may_leave_dictionary(self, mode: int) -> bool:
        dictionary = self.dictionaries[mode]
        return (
            self.steps >= tuning.MIXTURE_STEPS
            and dictionary.may_be_free
            and 1 < dictionary.matrices[0].shape[0] <= EIGEN_LIMIT
        )

    def _update_coupled(self, term: int, seen: np.ndarray, expected: np.ndarray) -> None:
        if self._may_leave_dictionary(0):
            self._free_step(term, 0, seen, expected)
            return
        if self.dictionaries[0].may_be_free:
            mixture = self.mixture(term, 0)
            by_index = [(statistic * mixture).sum(axis=1) for statistic in (seen, expected)]
            self.scales[term] *= (
                _ratio(by_index[0], by_index[1], tuning.SCALE_PRIOR, tuning.SCALE_PRIOR / self.scales[term])
                ** tuning.SCALE_PACE
            )
        by_atom = np.array([[np.vdot(atom, seen), np.vdot(atom, expected)] for atom in self.dictionaries[0].matrices])
        self._mixture_step(term, 0, by_atom[:, 0], by_atom[:, 1])

    def _mixture_step(self, term: int, mode: int, seen: np.ndarray, expected: np.ndarray) -> None:
        shares = self.shares[mode][term]
        shares *= _ratio(seen * shares, expected * shares, 1.0, 1.0) ** tuning.MIXTURE_PACE
        shares /= shares.sum()

    def _free_step(self, term: int, mode: int, seen: np.ndarray, expected: np.ndarray) -> None:
        # Once a matrix is free its mixture stands still, as the prior. Later steps are short, to average the probes.
        anchor = self.mixture(term, mode)
        if not mode and term in self.stretches:
            anchor = self.stretches[term] @ anchor @ self.stretches[term].T
        pace = 1.0 if self.steps < tuning.MIXTURE_STEPS + 3 else 0.5
        matrices = self.full_matrices.get((term, mode), anchor), anchor, seen, expected
        matrix, anchor, seen, expected = (to_device(each.astype(float, copy=False), self.device) for each in matrices)
        self.full_matrices[term, mode] = from_device(_matrix_step(matrix, anchor, seen, expected, pace))
