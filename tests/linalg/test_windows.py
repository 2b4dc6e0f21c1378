"""Moving statistics against their definitions, with the compiled loops (float32) and without (float64)."""

from unittest import mock

import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view

from glskf_dist.linalg import compiled
from glskf_dist.linalg.windows import moving_extremes, moving_mean, steps_to_readings

shapes = st.tuples(st.integers(1, 4), st.integers(1, 30), st.integers(1, 30))
axes = st.integers(0, 2)
lengths = st.sampled_from([1, 5, 17, 81])
dtypes = st.sampled_from([np.float32, np.float64])


def windows(array, axis, length, mode):
    widths = [(length // 2 * (other == axis),) * 2 for other in range(array.ndim)]
    return sliding_window_view(np.pad(array, widths, mode), length, axis)


@example(shape=(7, 40, 60), axis=0, length=5, dtype=np.float32)
@given(shape=shapes, axis=axes, length=lengths, dtype=dtypes)
def test_means_and_extremes_are_those_of_each_window(shape, axis, length, dtype):
    array = np.random.default_rng(shape).standard_normal(shape).astype(dtype)
    held, mirrored = (windows(array, axis, length, mode) for mode in ("edge", "symmetric"))
    np.testing.assert_allclose(moving_mean(array, axis, length), held.mean(axis=-1), atol=1e-5)
    np.testing.assert_allclose(moving_mean(array, axis, length, "reflect"), mirrored.mean(axis=-1), atol=1e-5)
    np.testing.assert_array_equal(moving_extremes(array, axis, length), [held.max(axis=-1), held.min(axis=-1)])


@example(shape=(2, 700, 3), axis=1, share=0.002, has_loops=True)
@example(shape=(2, 3, 700), axis=2, share=0.002, has_loops=True)
@example(shape=(2, 3, 700), axis=2, share=0.002, has_loops=False)
@given(shape=shapes, axis=axes, share=st.sampled_from([0, 0.1, 0.7]), has_loops=st.booleans())
def test_steps_to_readings_are_those_that_a_search_finds(shape, axis, share, has_loops):
    observed = np.random.default_rng(shape).random(shape) < share
    fibres = np.moveaxis(observed, axis, -1)[..., None, :]
    ahead = np.arange(shape[axis]) - np.arange(shape[axis])[:, None]
    expected = [np.where(fibres & (steps >= 0), steps, 255).min(axis=-1).clip(max=255) for steps in (-ahead, ahead)]
    with mock.patch.object(compiled, "loops", compiled.loops if has_loops else None):
        found = [np.moveaxis(side, axis, -1) for side in steps_to_readings(observed, axis)]
    np.testing.assert_array_equal(found, expected)
