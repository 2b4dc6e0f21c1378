"""The network on its own: its gradient, what it learns from simulated rows, and its stored form."""

import base64

import numpy as np
import pytest

from glskf_dist.correction import network as nets
from glskf_dist.correction.network import Network, train

FEATURES = 5


def outputs_of(layers, inputs):
    hidden = np.maximum(inputs @ layers[0] + layers[1], 0)
    return np.maximum(hidden @ layers[2] + layers[3], 0) @ layers[4] + layers[5]


def loss(layers, inputs, rows, errors):
    """The training loss, written out. The sides are fitted to the `errors` as they stand, and do not move them."""
    targets, _, weights, powers, widening = np.moveaxis(rows, -1, 0)
    outputs = outputs_of(layers, inputs)
    total = weights * ((outputs[..., 0] - targets) ** 2 + nets.SOFTNESS**2) ** (powers / 2) / powers
    for side, beyond in ((1, errors), (2, -errors)):
        excess = np.log(np.maximum(beyond, nets.MIN_SIDE)) - (outputs[..., side] + widening)
        total += np.maximum((1 - nets.TAIL) * excess, -nets.TAIL * excess)
    return total.mean(axis=1).sum()


def test_the_gradient_matches_finite_differences():
    rng = np.random.default_rng(0)
    parameters = 0.2 * rng.standard_normal(sum(map(np.prod, nets._shapes(FEATURES))))
    gradient = np.zeros_like(parameters)
    layers, gradients = (nets._views(flat, FEATURES) for flat in (parameters, gradient))
    inputs = rng.standard_normal((2, 30, FEATURES))
    targets, widening = rng.standard_normal((2, 2, 30))
    weights, powers = rng.uniform(1, 2, (2, 2, 30))
    rows = np.stack([2 * targets, np.full((2, 30), -np.inf), weights, powers, 0.3 * widening], axis=-1)
    nets._backward(layers, inputs.transpose(0, 2, 1), rows, gradients)

    errors = outputs_of(layers, inputs)[..., 0] - rows[..., 0]
    for layer, found in zip(layers, gradients, strict=True):
        for _ in range(3):
            step = 1e-7 * rng.standard_normal(layer.shape)
            ends = [[each + sign * step if each is layer else each for each in layers] for sign in (1, -1)]
            above, below = (loss(moved, inputs, rows, errors) for moved in ends)
            assert np.vdot(found, step) == pytest.approx((above - below) / 2, rel=1e-4)


def simulate(count, seed):
    """Features, the mean of each row's target, and targets with a long upper tail whose size follows one feature."""
    rng = np.random.default_rng(seed)
    features = rng.standard_normal((count, FEATURES)).astype(np.float32)
    mean = 2 * abs(features[:, 1]) - features[:, 2]
    return features, mean, mean + 0.3 * np.exp(0.5 * features[:, 3]) * (rng.exponential(size=count) - 1)


@pytest.fixture(scope="module")
def network():
    features, _, targets = simulate(20_000, seed=0)
    ones, halves = np.ones(len(targets)), np.arange(len(targets)) % 2
    return train(features, targets, -np.inf * ones, ones, nets.POWER * ones, halves, np.random.default_rng(0))


def test_it_learns_a_bent_function_and_lopsided_sides(network):
    features, mean, targets = simulate(20_000, seed=1)
    correction, below, above = network.predict(features)
    assert np.std(correction - mean) < 0.1 * np.std(mean)
    assert (targets < correction - below).mean() == pytest.approx(nets.TAIL, abs=0.025)
    assert (targets > correction + above).mean() == pytest.approx(nets.TAIL, abs=0.025)
    assert np.median(above / below) > 1.5
    assert np.corrcoef(np.log(above), features[:, 3])[0, 1] > 0.8


def test_a_row_gets_the_same_output_in_any_company(network):
    features = simulate(5000, seed=1)[0]
    np.testing.assert_allclose(
        network.predict(features[4321:]), np.array(network.predict(features))[:, 4321:], atol=1e-5
    )


def test_text_gives_the_network_back_to_the_bit(network):
    features = simulate(100, seed=1)[0]
    loaded = Network.from_text(network.to_text())
    np.testing.assert_array_equal(loaded.predict(features), network.predict(features))
    assert loaded.to_text() == network.to_text()


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: "",
        lambda text: text[:-5],
        lambda text: text[:1600],
        lambda text: base64.b64encode(np.float32("nan").tobytes() * 3).decode() + text[16:],
    ],
    ids=["empty", "cut in a number", "cut between numbers", "not a number"],
)
def test_damaged_text_is_refused(network, damage):
    with pytest.raises(ValueError):
        Network.from_text(damage(network.to_text()))


def test_sides_do_not_collapse_where_fill_and_truth_lie_on_the_floor():
    features, _, targets = simulate(6000, 0)
    is_dry = features[:, 4] > 0
    targets = np.where(is_dry, 0, targets)
    ones = np.ones(len(targets))
    floors = np.where(is_dry, 0, -np.inf)
    network = nets.train(features, targets, floors, ones, 2 * ones, np.arange(len(ones)) % 2, np.random.default_rng(0))
    output = network.predict(features[features[:, 4] > 1])
    assert np.median(output.below) > 0.5 * nets.MIN_SIDE * network.unit
    assert np.median(output.above) > 0.5 * nets.MIN_SIDE * network.unit
