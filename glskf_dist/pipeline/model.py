"""A fitted model, and its file."""

import json
from dataclasses import dataclass
from os import PathLike

import numpy as np
import pandas as pd

from glskf_dist.config import Config
from glskf_dist.errors import InputError
from glskf_dist.storage.paths import location
from glskf_dist.storage.publish import staged

FORMAT = "glskf-model"
FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Model:
    """The outcome of `fit`.

    Attributes:
        config: Every setting used, with nothing left open: `impute(data, model.config)` runs no search.
        factors: Mode name -> factor matrix of shape (length, rank). With a model of your own, the global part is
            `mean` plus their CP product.
        mean: The mean of the observed values.
        history: One row for each sweep.
        trials: One row for each setting that the search scored on held-out observations.
        converged: Whether the fit met its tolerances.
    """

    config: Config
    factors: dict[str, np.ndarray]
    mean: float
    history: pd.DataFrame
    trials: pd.DataFrame
    converged: bool

    def __repr__(self) -> str:
        model, modes = self.config.model, ", ".join(f"{name}: {len(rows)}" for name, rows in self.factors.items())
        state = "converged" if self.converged else "not converged"
        return f"<GLSKF model ({modes}), rank {model.rank}, {len(model.local)} local terms, {state}>"

    def save(self, path: str | PathLike[str]) -> None:
        """Write one file: a NumPy archive of the factors and a JSON header. It appears whole or not at all."""
        header = {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "config": self.config.to_dict(),
            "modes": list(self.factors),
            "mean": self.mean,
            "history": self.history.to_dict("list"),
            "trials": self.trials.to_dict("list"),
            "converged": self.converged,
        }
        if location(path).is_dir():
            raise InputError(f"{path} is a folder; name a file for the model")
        with staged(location(path)) as draft, draft.open("wb") as file:
            text = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
            np.savez_compressed(file, *self.factors.values(), header=text)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Model":
        """Read a file written by `save`."""
        try:
            with location(path).open("rb") as file, np.load(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                if header["version"] > FORMAT_VERSION:
                    raise InputError(f"{path} has format version {header['version']}; upgrade glskf-dist to read it")
                factors = {mode: archive[f"arr_{index}"] for index, mode in enumerate(header["modes"])}
            config = Config.from_dict(header["config"])
            history, trials = pd.DataFrame(header["history"]), pd.DataFrame(header["trials"])
            return cls(config, factors, header["mean"], history, trials, header["converged"])
        except (InputError, MemoryError):
            raise
        except Exception as error:  # zipfile, zlib and NumPy each have their own kinds for a damaged file
            raise InputError(
                f"{path} is missing, is damaged or is not a saved model; give a file written by Model.save"
            ) from error
