"""Which fills of a variable that is mostly zero are set to zero, on simulated heights."""

import numpy as np
import pytest

from glskf_dist.correction.dry import Drying, find_drying

RNG = np.random.default_rng(0)


def test_fills_that_tell_dry_from_wet_are_dried_and_keep_their_total():
    known, unknown = RNG.standard_normal((2, 4000))
    truth = np.maximum(0.9 * known + 0.4 * unknown - 0.5, 0) ** 2
    means = (np.maximum(0.9 * known[:, None] + 0.4 * RNG.standard_normal(300) - 0.5, 0) ** 2).mean(axis=1) + 1e-3
    amplitude = RNG.uniform(1, 2, len(truth))
    dried = find_drying(means, truth, amplitude, np.mean(truth == 0)).apply(means)
    assert np.mean(dried == 0) == pytest.approx(np.mean(truth == 0), abs=0.01)
    assert amplitude @ dried == pytest.approx(amplitude @ means)


def test_small_counts_are_not_dried_since_their_mean_cannot_tell_the_zeros():
    means = RNG.uniform(0.4, 0.5, 4000)
    truth = RNG.poisson(means)
    dried = find_drying(means, truth, np.ones(4000), np.mean(truth == 0)).apply(means)
    assert np.mean(dried == 0) < 0.15 < 0.6 < np.mean(truth == 0)


def test_a_fill_goes_from_dry_to_wet_without_a_jump():
    heights = np.linspace(0, 3, 3001)
    steps = np.diff(Drying(cut=1.0, rise=0.5).apply(heights))
    assert steps.min() >= 0 and steps.max() < 0.01
    np.testing.assert_allclose(Drying().apply(heights), heights)
