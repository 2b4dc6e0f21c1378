"""A fake for the part of CuPy that the solver uses. No GPU is involved."""

import os
from types import SimpleNamespace

import numpy as np
from strict_array import device_call, ndarray, note, on_device, upload

__version__ = "0+stand.in"
MEMORY = 2**32

for _name in ("arange", "empty", "eye", "full", "ones", "zeros"):
    globals()[_name] = on_device(f"cupy.{_name}", getattr(np, _name), creates=True)
for _name in ("flatnonzero", "unique", "unravel_index"):
    globals()[_name] = on_device(f"cupy.{_name}", getattr(np, _name), waits=True)
for _name in (
    *("ascontiguousarray", "concatenate", "count_nonzero", "cumsum", "empty_like", "isnan", "log"),
    *("matmul", "maximum", "minimum", "moveaxis", "ones_like", "outer", "searchsorted", "stack", "subtract", "where"),
    *("abs", "arcsinh", "cos", "exp", "expm1", "flip", "sign", "sin", "sort", "sqrt", "zeros_like"),
):
    globals()[_name] = on_device(f"cupy.{_name}", getattr(np, _name))


def _interp(x, xp, fp):
    if not x.flags.c_contiguous:
        raise NotImplementedError("CuPy interpolates only at a contiguous x")
    return np.interp(x, xp, fp)


linalg = SimpleNamespace(
    **{name: on_device(f"cupy.linalg.{name}", getattr(np.linalg, name)) for name in ("cholesky", "eigh")}
)
interp = on_device("cupy.interp", _interp)
fft = SimpleNamespace(**{name: on_device(f"cupy.fft.{name}", getattr(np.fft, name)) for name in ("rfft", "irfft")})


@device_call
def asarray(values, **keywords):
    note("cupy.asarray", [values], keywords)
    if isinstance(values, ndarray):
        return ndarray(np.asarray(values._values, **keywords))
    values = np.array(values, **keywords)
    if values.dtype.kind not in "biufc":
        raise ValueError(f"unsupported dtype {values.dtype}")
    return upload(values)


def _visible():
    return [number for number in os.environ.get("CUDA_VISIBLE_DEVICES", "0,1").split(",") if number]


class Device:
    """The first of those visible, as in a worker of dask-cuda."""

    @property
    def mem_info(self):
        note("cupy.cuda.Device.mem_info")
        return MEMORY, MEMORY

    @property
    def pci_bus_id(self):
        note("cupy.cuda.Device.pci_bus_id")
        return f"0000:0{_visible()[0]}:00.0"


def _count():
    note("cupy.cuda.runtime.getDeviceCount")
    return len(_visible())


def _properties(number):
    note("cupy.cuda.runtime.getDeviceProperties", [number])
    return {"name": b"fake"}


cuda = SimpleNamespace(Device=Device, runtime=SimpleNamespace(getDeviceCount=_count, getDeviceProperties=_properties))
