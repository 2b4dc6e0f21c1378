"""What a search has finished, as the headers and arrays of a checkpoint."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from glskf_dist.automatic.likelihood import CovarianceEstimator
from glskf_dist.automatic.search import SearchResult
from glskf_dist.automatic.to_config import Group
from glskf_dist.config import Config
from glskf_dist.correction.dry import Drying
from glskf_dist.correction.network import Network
from glskf_dist.correction.training import Calibration
from glskf_dist.storage.files import Folder


def to_record(result: SearchResult) -> tuple[dict[str, object], list[np.ndarray]]:
    """All that a result has learned. The dictionaries are left out, since they follow from the axes."""
    estimator = result.estimator
    calibration = result.calibration._asdict() | {"network": result.calibration.network.to_text()}
    header = {
        "settings": Config(model=result.model).to_dict(),
        "seasonal": result.seasonal,
        "calibration": {name: np.asarray(value).tolist() for name, value in calibration.items()},
        "variance": result.variance,
        "trials": result.trials,
        "steps": estimator.steps,
        "rng": estimator.rng.bit_generator.state,
        "amplitude": None if estimator.amplitude is None else estimator.amplitude.tolist(),
        "full_matrices": list(estimator.full_matrices),
        "stretches": list(estimator.stretches),
    }
    matrices = [*estimator.full_matrices.values(), *estimator.stretches.values()]
    return header, [estimator.weights, estimator.scales, estimator.unobserved, *estimator.shares, *matrices]


def from_record(
    header: Mapping[str, Any], arrays: Sequence[np.ndarray], estimator: CovarianceEstimator
) -> SearchResult:
    """The inverse of `to_record`. `estimator` is a new one for the same sample, and takes what was learned."""
    estimator.weights, estimator.scales, estimator.unobserved = arrays[:3]
    rest = iter(arrays[3:])
    estimator.shares = [next(rest) for _ in estimator.shares]
    estimator.full_matrices = {(term, mode): next(rest) for term, mode in header["full_matrices"]}
    estimator.stretches = {term: next(rest) for term in header["stretches"]}
    estimator.amplitude = None if header["amplitude"] is None else np.array(header["amplitude"])
    estimator.steps = header["steps"]
    estimator.rng.bit_generator.state = header["rng"]
    parts: dict[str, Any] = {
        name: np.array(value) if isinstance(value, list) else value for name, value in header["calibration"].items()
    }
    parts["network"] = Network.from_text(parts["network"])
    parts["dryings"] = [Drying(*pair) for pair in header["calibration"].get("dryings", ())]
    calibration = Calibration(**parts)
    model = Config.from_dict(header["settings"]).model
    return SearchResult(model, estimator, header["seasonal"], calibration, header["variance"], header["trials"])


def save_blocks(folder: Folder | None, name: str, blocks: list[Group]) -> list[Group]:
    """Write the `blocks` of one group of the coupled mode, if there is a `folder`, and return them."""
    if folder:
        folder.write(name, {"terms": len(blocks[0])}, [matrix for block in blocks for matrix in block])
    return blocks


def load_blocks(folder: Folder, name: str) -> list[Group]:
    header, matrices = folder.read(name)
    return [matrices[start : start + header["terms"]] for start in range(0, len(matrices), header["terms"])]
