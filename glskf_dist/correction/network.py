"""A small neural network that maps a gap's features to a correction and to the two sides of an interval.

It is a pair of networks, each trained on one half of the rows. Each is judged on the other half, and their mean is
used. The output is continuous in the features, so rounding in the solver cannot make a fill jump.
"""

import base64
import math
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from glskf_dist.linalg import compiled
from glskf_dist.linalg.backend import Array, from_device, namespace, pieces, to_device

WIDTH = 48  # of each of the two hidden layers
OUTPUTS = 3  # the correction, and the logarithms of the interval's lower and upper side
CLIP = 5.0  # standard deviations, beyond which a feature counts no further
RARE = 0.002  # nor does it in either tail that holds this share of the rows, where the network would be guessing
TAIL = 0.05  # the probability beyond each side that is trained for
POWER = 1.15  # of the error in the loss: between the absolute and the squared error, since users go by either
SOFTNESS = 0.1  # of the usual error: below it the loss is quadratic
MAX_LOG_SIDE = 8.0
MIN_SIDE = 0.05  # of the usual error. Where fill and truth both lie on the floor, a side would else shrink without end.
BATCH = 512
MIN_BATCH = 64
EPOCHS = 12
MIN_STEPS = 250
MAX_STEPS = 1100
LEARNING_RATE = 1e-2
DECAY_ROWS = 25_000  # with so few rows or fewer, the weights decay at the learning rate; with more, more slowly
DEPTH_SLOPE = 0.25  # of the log of the sides in the first feature, which measures the depth of the gap
ROWS_AT_ONCE = 1024  # so that the hidden layers stay in the processor's cache
SAMPLED_ROWS = 4096  # from which the features' centres and scales are taken


class Output(NamedTuple):
    """In the units of the targets."""

    correction: np.ndarray
    below: np.ndarray
    above: np.ndarray


def _shapes(features: int) -> list[tuple[int, ...]]:
    layers = [(features, WIDTH), (1, WIDTH), (WIDTH, WIDTH), (1, WIDTH), (WIDTH, OUTPUTS), (1, OUTPUTS)]
    return [(2, *shape) for shape in layers]


def _views(flat: Array, features: int) -> list[Array]:
    shapes = _shapes(features)
    stops = accumulate(map(math.prod, shapes))
    return [flat[stop - math.prod(shape) : stop].reshape(shape) for stop, shape in zip(stops, shapes, strict=True)]


def _forward(layers: list[Array], inputs: Array) -> list[Array]:
    """`inputs`, both hidden layers and the output, for each network of the pair. All have a column for each gap."""
    xp = namespace(inputs)
    zeros = xp.zeros((WIDTH, inputs.shape[-1]), dtype=inputs.dtype)  # NumPy is three times as slow with a scalar
    values = [inputs]
    for weights, bias in zip(layers[::2], layers[1::2], strict=True):
        if len(values) > 1:
            xp.maximum(values[-1], zeros, out=values[-1])
        values.append(weights.transpose(0, 2, 1) @ values[-1])
        values[-1] += bias.transpose(0, 2, 1)
    return values


@dataclass(frozen=True)
class Network:
    """`parameters` holds the layers. The targets are divided by `unit`, and the features are standardised.

    A feature is held between its `lowest` and its `highest` value.
    """

    centres: np.ndarray
    scales: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    unit: float
    parameters: np.ndarray
    slope: float = DEPTH_SLOPE

    def standardise(self, features: np.ndarray, device: str = "cpu") -> Array:
        lowest, highest, centres, scales = (
            to_device(each, device) for each in (self.lowest, self.highest, self.centres, self.scales)
        )
        xp = namespace(centres)
        inputs = xp.maximum(to_device(features, device), lowest)
        xp.minimum(inputs, highest, out=inputs)
        inputs -= centres
        inputs /= scales
        return inputs

    def log_widening(self, features: np.ndarray) -> np.ndarray:
        """Whatever the rows show, the sides start out wider deep inside a gap."""
        return self.slope * (from_device(features[:, 0]) - self.centres[0])

    def _outputs(self, features: np.ndarray, device: str) -> np.ndarray:
        """Those of each network of the pair, with a column for each row of `features`."""
        pair = np.empty((2, OUTPUTS, len(features)), np.float32)
        standard = np.array([self.lowest, self.highest, self.centres, self.scales])
        if device == "cpu" and compiled.forward(features, standard, self.parameters, pair):
            return pair
        layers = _views(to_device(self.parameters, device), len(self.centres))
        for rows in pieces(len(features), ROWS_AT_ONCE if device == "cpu" else len(features)):
            pair[..., rows] = from_device(_forward(layers, self.standardise(features[rows], device).T)[-1])
        return pair

    def predict(self, features: np.ndarray, members: np.ndarray | None = None, device: str = "cpu") -> Output:
        """The mean of the pair on each row of `features`, or the output of the one that `members` names."""
        pair = self._outputs(features, device)
        outputs = (pair[0] + pair[1]) / 2 if members is None else np.where(members, pair[1], pair[0])
        sides = self.unit * np.exp(np.clip(outputs[1:] + self.log_widening(features), -MAX_LOG_SIDE, MAX_LOG_SIDE))
        return Output(self.unit * outputs[0], *sides)

    def with_sides(self, trust: float, slope: float) -> "Network":
        """The network whose log sides are `trust` times what it has learned, and grow by `slope` with the depth."""
        parameters = self.parameters.copy()
        for layer in _views(parameters, len(self.centres))[-2:]:
            layer[..., 1:] *= trust
        return replace(self, parameters=parameters, slope=float(np.float32(slope)))

    def to_text(self) -> str:
        by_feature = (self.centres, self.scales, self.lowest, self.highest)
        values = np.concatenate([[len(self.centres), self.unit, self.slope], *by_feature, self.parameters])
        return base64.b64encode(values.astype("<f4").tobytes()).decode()

    @classmethod
    def from_text(cls, text: str) -> "Network":
        """Raises ValueError if `text` is not from `to_text`."""
        values = np.frombuffer(base64.b64decode(text), "<f4").astype(np.float32)
        if len(values) < 3 or not np.isfinite(values).all():
            raise ValueError("it holds no finite numbers")
        features = int(values[0])
        centres, scales, lowest, highest, parameters = np.split(values[3:], features * np.arange(1, 5))
        if len(parameters) != sum(map(math.prod, _shapes(features))):
            raise ValueError("its length does not fit its layers")
        return cls(centres, scales, lowest, highest, float(values[1]), parameters, float(values[2]))


def _untrained(features: np.ndarray, targets: np.ndarray, importance: np.ndarray, rng: np.random.Generator) -> Network:
    """A network that corrects nothing, and whose sides are about those of Laplace errors."""
    count = features.shape[1]
    parameters = np.zeros(sum(map(math.prod, _shapes(count))), np.float32)
    layers = _views(parameters, count)
    for weights in (layers[0], layers[2]):
        weights[...] = rng.standard_normal(weights.shape) / math.sqrt(weights.shape[1])
    layers[5][..., 1:] = math.log(-math.log(2 * TAIL))
    if not len(targets):
        zeros = np.zeros(count, np.float32)
        return Network(zeros, zeros + 1, zeros, zeros, 1.0, parameters)
    unit = float(np.float32(max(np.average(np.abs(targets), weights=importance + 1e-30), 1e-6)))
    some = features[:: len(features) // SAMPLED_ROWS + 1]
    centres = some.mean(axis=0)
    scales = some.std(axis=0) + np.float32(0.02)
    lowest, highest = np.quantile(some, [RARE, 1 - RARE], axis=0).astype(np.float32)
    lowest = np.maximum(lowest, centres - CLIP * scales)
    highest = np.minimum(highest, centres + CLIP * scales)
    return Network(centres, scales, lowest, highest, unit, parameters)


def _loss_gradient(outputs: Array, rows: Array) -> Array:
    """`rows` holds each row's target, floor, weight, power and log of the widening, along its last axis."""
    xp = namespace(outputs)
    targets, floors, weights, powers, widening = (rows[..., column] for column in range(5))
    gradient = xp.empty_like(outputs)
    errors = xp.maximum(outputs[:, 0], floors) - targets
    gradient[:, 0] = weights * errors * (errors * errors + SOFTNESS**2) ** (powers / 2 - 1)
    # The pinball loss over the side's own length, so that narrow intervals are learned as well as wide ones.
    sides = xp.exp(xp.minimum(outputs[:, 1:] + widening[:, None], MAX_LOG_SIDE))
    gradient[:, 1] = TAIL - (xp.maximum(errors, MIN_SIDE) > sides[:, 0])
    gradient[:, 2] = TAIL - (xp.maximum(-errors, MIN_SIDE) > sides[:, 1])
    gradient /= outputs.shape[2]
    return gradient


def _backward(layers: list[Array], inputs: Array, rows: Array, gradients: list[Array]) -> None:
    xp = namespace(inputs)
    *values, outputs = _forward(layers, inputs)
    upstream = _loss_gradient(outputs, rows)
    ones = xp.ones((1, outputs.shape[2]), dtype=outputs.dtype)  # a product with them is faster than a sum
    for layer, below in zip((4, 2, 0), reversed(values), strict=True):
        xp.matmul(below, upstream.transpose(0, 2, 1), out=gradients[layer])
        xp.matmul(ones, upstream.transpose(0, 2, 1), out=gradients[layer + 1])
        if layer:
            upstream = layers[layer] @ upstream
            upstream *= below > 0


def train(
    features: np.ndarray,
    targets: np.ndarray,
    floors: np.ndarray,
    importance: np.ndarray,
    powers: np.ndarray,
    halves: np.ndarray,
    rng: np.random.Generator,
    device: str = "cpu",
) -> Network:
    """Fit the pair by Adam with weight decay, on `device`. The arguments and the result are on the host.

    Args:
        floors: The least correction that has any effect on each row.
        importance: What an error of 1 in each row's target is in the data, up to a common factor.
        powers: Of each row's error in the loss.
        halves: For each row, the network of the pair that trains on it.
    """
    network = _untrained(features, targets, importance, rng)
    members = [np.flatnonzero(halves == half) for half in (0, 1)]
    if not all(map(len, members)):
        return network
    weights = importance**powers
    weights /= weights.mean() or 1
    columns = [targets / network.unit, floors / network.unit, weights, powers, network.log_widening(features)]
    rows = to_device(np.column_stack(columns).astype(np.float32), device)
    inputs = network.standardise(features, device)
    xp = namespace(inputs)
    inputs = xp.ascontiguousarray(inputs)  # a batch gathers whole rows
    shown = EPOCHS * len(targets) // 2  # rows, to each network
    steps = int(np.clip(shown // BATCH, MIN_STEPS, MAX_STEPS))
    size = int(np.clip(shown // steps, MIN_BATCH, BATCH))
    pace = LEARNING_RATE * min(1.0, len(targets) / (2 * BATCH))  # a few rows are not to be learned by heart
    parameters = to_device(network.parameters, device)
    gradient, momentum, energy, decay = (xp.zeros_like(parameters) for _ in range(4))
    layers, gradients = (_views(flat, features.shape[1]) for flat in (parameters, gradient))
    for matrix in _views(decay, features.shape[1])[::2]:
        matrix[...] = min(DECAY_ROWS / len(targets), 1.0)
    drawn = [[rows_of[rng.integers(len(rows_of), size=size)] for rows_of in members] for _ in range(steps)]
    batches = to_device(np.array(drawn), device)
    for step in range(1, steps + 1):
        batch = batches[step - 1]
        _backward(layers, inputs.take(batch, axis=0).transpose(0, 2, 1), rows.take(batch, axis=0), gradients)
        momentum += 0.1 * (gradient - momentum)
        energy += 0.01 * (gradient * gradient - energy)
        rate = pace * min(step / 20, 1 - (step - 1) / steps)
        direction = momentum / (1 - 0.9**step) / (xp.sqrt(energy / (1 - 0.99**step)) + 1e-4)
        parameters -= rate * (direction + decay * parameters)
    return replace(network, parameters=from_device(parameters))
