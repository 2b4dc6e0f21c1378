"""The fake for CuPy, and small fits that between them take every path of the solver on a device."""

import importlib
import sys
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.sparse
from examples import city, field, glskf

import glskf_dist
from glskf_dist import Config
from glskf_dist.solver import strategies

FAKE_CUDA = Path(__file__).parent / "fake_cuda"
_FAKE_MODULES = {}


def _take_modules():
    names = [name for name in sys.modules if name.partition(".")[0] in ("cupy", "cupyx")]
    return {name: sys.modules.pop(name) for name in names}


@contextmanager
def fake_cupy():
    """Inside, `import cupy` gives the fake, here and in new worker processes. Yields its array module."""
    real = _take_modules()
    sys.modules.update(_FAKE_MODULES)
    sys.path.insert(0, str(FAKE_CUDA))
    try:
        yield importlib.import_module("strict_array")
    finally:
        sys.path.remove(str(FAKE_CUDA))
        _FAKE_MODULES.update(_take_modules())
        sys.modules.update(real)


def _kernel(scale, taper=None, kind="exponential"):
    return {"kind": kind, "length_scale": scale} | ({"taper": taper} if taper else {})


def _local_only(*terms, gamma=0.05, **solver):
    return {"model": {"rank": 0, "gamma": gamma, "local": [{"modes": modes} for modes in terms]}, "solver": solver}


def _ring(size):
    """Neighbours on a ring, numbered at random so that the matrix has no band."""
    order = np.random.default_rng(0).permutation(size)
    edges = scipy.sparse.csr_array((np.ones(size), (order, np.roll(order, 1))), shape=(size, size))
    return edges + edges.T


def _outages(shape):
    gappy = field(shape, missing=0.3)[1]
    gappy[0, :40], gappy[1, -20:], gappy[2, 60:600] = np.nan, np.nan, np.nan
    return gappy


def _paper(**model):
    settings = glskf("ab", rank=2, solver={"tol": 1e-3}).to_dict()
    settings["model"] |= model
    return settings


def _empirical():
    settings = _paper(gamma=0.01)
    settings["model"]["local"][0]["modes"]["c"] = {"kind": "empirical"}
    settings["model"]["local"].append({"weight": 0.1, "modes": {"a": _kernel(2, 4)}})
    settings["model"]["factors"]["c"] = {"kind": "empirical"}
    return settings


def _automatic():
    _, gappy, graphs = city()
    return gappy, glskf_dist.fit(gappy, graphs=graphs).config.to_dict(), graphs


def _sparse(size):
    covariance = scipy.sparse.csr_array(scipy.sparse.eye_array(size) + 0.45 * _ring(size))
    return {"a": {"covariance": covariance}, "b": _kernel(3)}


BAND = {"a": _kernel(3, 8), "b": _kernel(3, 8)}
CASES = {
    "paper": lambda: (field((20, 24, 5))[1], _paper()),
    "amplitude": lambda: (field((20, 24))[1], _paper(amplitude={"levels": [8.0, 12.0], "scales": [0.5, 2.0]})),
    "empirical": lambda: (field((16, 20, 3))[1], _empirical()),
    "bands and halos": lambda: (field((150, 140))[1], _local_only(BAND, tiles={"a": 75})),
    "fft": lambda: (field((3, 2100))[1], _local_only({"b": _kernel(200, 2000)}, gamma=1.0)),
    "sparse": lambda: (field((2100, 4))[1], _local_only(_sparse(2100))),
    "graph tiles": lambda: (field((90, 6))[1], _local_only(_sparse(90), tiles={"a": 45})),
    "gaps in runs": lambda: (_outages((6, 700)), _local_only({"a": _kernel(2), "b": _kernel(20, 100)})),
    "gaps among channels": lambda: (
        field((3, 30, 20))[1],
        _local_only(*({"a": _kernel(scale), "b": _kernel(3), "c": _kernel(3)} for scale in (1, 9))),
    ),
    "no gap in a tile": lambda: (
        field((12, 30))[0].where(np.arange(12 * 30).reshape(12, 30) < 240),
        _local_only({"b": _kernel(3)}, tiles={"a": 4}),
    ),
    "automatic": _automatic,
}
# These run the search on the device too.
SEARCHES = {
    "series": lambda: (city(8, 5, 12)[1], {"solver": {}}),
    "field": lambda: (field((14, 16, 3))[1], {"solver": {}}),
    "sparse field": lambda: (
        field((90, 90, 2), missing=0.93, noise=0.5)[1],
        {"solver": {}, "search": {"sample_size": 16_000}},
    ),
}


@cache
def _case(name):
    return (*(CASES | SEARCHES)[name](), None)[:3]


def fill(name, device, client=None, **solver):
    """The result of a case. Those named for gaps are made to solve through them, which small data seldom would."""
    gappy, settings, graphs = _case(name)
    config = Config.from_dict(settings | {"solver": settings["solver"] | solver | {"device": device}})
    through_gaps = (lambda *_: True) if "gap" in name else strategies._gaps_are_cheaper
    with mock.patch.object(strategies, "_gaps_are_cheaper", through_gaps):
        return glskf_dist.impute(gappy, config, graphs=graphs, client=client).compute()


def difference(result, reference):
    """The largest, over the standard deviation of the data."""
    parts = ("filled", "global_part", "local_part")
    return max(float(np.abs(result[part].values - reference[part].values).max()) for part in parts) / float(
        reference["filled"].std()
    )
