"""Fill the gaps in large labelled tensors with GLSKF: a smooth low-rank part plus a locally correlated residual.

The names below are the whole public interface. The submodules are private.
"""

import sys
from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING

from glskf_dist import accessor  # noqa: F401  # importing it registers it
from glskf_dist.errors import ConvergenceWarning, InputError

if TYPE_CHECKING:
    from glskf_dist.api import fit, impute
    from glskf_dist.config import Config
    from glskf_dist.io.ingest import ingest
    from glskf_dist.pipeline.evaluation import evaluate
    from glskf_dist.pipeline.model import Model
    from glskf_dist.updating import update

__version__ = version("glskf-dist")

__all__ = [
    "Config",
    "ConvergenceWarning",
    "InputError",
    "Model",
    "__version__",
    "evaluate",
    "fit",
    "impute",
    "ingest",
    "update",
]

_MODULES = {
    "Config": "config",
    "Model": "pipeline.model",
    "evaluate": "pipeline.evaluation",
    "fit": "api",
    "impute": "api",
    "ingest": "io.ingest",
    "update": "updating",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


# The command imports only what it runs, so that reading a table does not wait for Dask and the solver. A program gets
# all names now, so that its first fit takes no longer than its second.
if "_glskf_launcher" not in sys.modules:
    globals().update({name: __getattr__(name) for name in _MODULES})
