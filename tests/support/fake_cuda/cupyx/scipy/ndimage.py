import scipy.ndimage
from strict_array import on_device

for _name in ("maximum_filter1d", "minimum_filter1d", "uniform_filter1d"):
    globals()[_name] = on_device(f"cupyx.scipy.ndimage.{_name}", getattr(scipy.ndimage, _name))
