"""An array that computes with NumPy and behaves as CuPy's does, or more strictly. It keeps a ledger of its use.

It refuses implicit conversion to NumPy, host operands and host index arrays. A reduction gives a 0-d array. It has
only the methods listed here. Its module is not called cupy, since Dask would then try to move real GPU memory.
"""

import time
from collections import Counter
from functools import wraps

import numpy as np

# "to device" and "to host" in bytes, "largest to host", "waits", the calls by name, the CPU "seconds" inside the calls,
# and the "arithmetic seconds" among those
LEDGER = Counter()
CALLS = set()  # (name, the number of positional arguments, the keywords)


def note(name, arguments=(), keywords=()):
    LEDGER[name] += 1
    CALLS.add((name, len(arguments), tuple(sorted(keywords))))


def timed(function, *arguments, **keywords):
    """NumPy's own work is what a GPU would take over. The rest of a call, the fake's checks, stands for the launch."""
    start = time.thread_time()
    result = function(*arguments, **keywords)
    LEDGER["arithmetic seconds"] += time.thread_time() - start
    return result


def device_call(function):
    @wraps(function)
    def run(*arguments, **keywords):
        start = time.thread_time()
        result = function(*arguments, **keywords)
        LEDGER["seconds"] += time.thread_time() - start
        return result

    return run


def upload(values):
    LEDGER["to device"] += values.nbytes
    return ndarray(values)


def download(array):
    LEDGER.update({"to host": array.nbytes, "waits": 1})
    LEDGER["largest to host"] = max(LEDGER["largest to host"], array.nbytes)
    return array._values.copy(order="C")


def unwrap(item):
    if isinstance(item, np.ndarray):
        raise TypeError("a host array is mixed with device arrays")
    if isinstance(item, tuple | list):
        return type(item)(map(unwrap, item))
    return item._values if isinstance(item, ndarray) else item


def wrap(result):
    if isinstance(result, tuple):
        return tuple(map(wrap, result))
    return ndarray(np.asarray(result)) if isinstance(result, np.ndarray | np.generic) else result


def on_device(name, function, waits=False, creates=False):
    """`function` for device arrays. It `waits` if the size of its result, or an error, depends on the values."""

    @device_call
    def run(*arguments, **keywords):
        note(name, arguments, keywords)
        LEDGER["waits"] += waits
        first = arguments[0][0] if isinstance(arguments[0], list | tuple) and not creates else arguments[0]
        if not (creates or isinstance(first, ndarray)):
            raise TypeError(f"{name} needs a device array, not {type(first).__name__}")
        with np.errstate(all="ignore"):  # a GPU raises no floating-point flags
            result = timed(function, *unwrap(arguments), **{key: unwrap(value) for key, value in keywords.items()})
        return keywords["out"] if "out" in keywords else wrap(result)

    return run


def _index(key):
    parts = key if isinstance(key, tuple) else (key,)
    if any(isinstance(part, list) for part in parts):
        raise TypeError("a list as an index is a hidden transfer")
    LEDGER["waits"] += sum(isinstance(part, ndarray) and part.dtype == bool for part in parts)
    return unwrap(key)


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, values):
        self._values = values

    def __array__(self, *_, **__):
        raise TypeError("implicit conversion to a NumPy array is not allowed; use .get()")

    def __array_function__(self, function, *_):
        raise TypeError(f"numpy.{function.__name__} was given a device array")

    def __iter__(self):
        raise TypeError("a loop over a device array launches a kernel for each entry")

    @property
    def __cuda_array_interface__(self):
        """By this dask-cuda knows what to count as GPU memory."""
        return {"shape": self.shape, "typestr": self.dtype.str}

    def __reduce__(self):
        return _arrive, (download(self),)

    def __sizeof__(self):
        return self.nbytes

    def __len__(self):
        return len(self._values)

    @device_call
    def __getitem__(self, key):
        note("cupy.ndarray.__getitem__")
        return wrap(timed(self._values.__getitem__, _index(key)))

    @device_call
    def __setitem__(self, key, value):
        note("cupy.ndarray.__setitem__")
        timed(self._values.__setitem__, _index(key), unwrap(value))

    @device_call
    def get(self):
        note("cupy.ndarray.get", [self])
        return download(self)


def _arrive(values):
    return upload(values.copy())


def _attribute(name):
    def read(self):
        CALLS.add((f"cupy.ndarray.{name}", 0, ()))
        return wrap(getattr(self._values, name))

    return property(read)


def _operator(name):
    @device_call
    def run(self, *others):
        note(f"cupy.ndarray.{name}")
        if any(isinstance(other, list | tuple) for other in others):
            raise TypeError("a host sequence is mixed with device arrays")
        with np.errstate(all="ignore"):
            result = timed(getattr(self._values, name), *unwrap(others))
        return self if name.removeprefix("__i")[:-2] in ARITHMETIC else wrap(result)

    return run


def _conversion(kind):
    def run(self):
        note(f"cupy.ndarray.__{kind.__name__}__")
        return kind(download(self).item())

    return run


ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "matmul")
METHODS = ("all", "astype", "clip", "copy", "diagonal", "mean", "ravel", "reshape", "sum", "take", "transpose")

for _name in ("T", "dtype", "nbytes", "ndim", "shape", "size"):
    setattr(ndarray, _name, _attribute(_name))
for _name in METHODS:
    setattr(ndarray, _name, on_device(f"cupy.ndarray.{_name}", getattr(np.ndarray, _name)))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"):
    setattr(ndarray, f"__{_name}__", _operator(f"__{_name}__"))
for _name in (f"__{side}{name}__" for side in ("", "r", "i") for name in ARITHMETIC):
    setattr(ndarray, _name, _operator(_name))
for _kind in (bool, float, int):
    setattr(ndarray, f"__{_kind.__name__}__", _conversion(_kind))
