"""One rule of scoring for all methods."""

import numpy as np
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

WANG = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}  # SSIM as it was first defined


def score(truth: np.ndarray, filled: np.ndarray, observed: np.ndarray) -> dict[str, float]:
    """MAE and RMSE on the gaps; and for pictures, whose first two axes are rows and columns, PSNR and SSIM.

    As in the authors' demo, the peak is the data's own largest value, the fill is clipped to it and to 0, and PSNR is
    a mean over whole planes: here over each channel, frame or slice. An all-zero plane is left out of both means,
    since clipping alone can make its PSNR infinite.
    """
    if not np.isfinite(filled).all():
        raise FloatingPointError("the fill is not finite everywhere")
    peak = float(truth.max())
    filled = filled.clip(0, peak)
    error = (filled - truth)[~observed]
    scores = {"mae": np.abs(error).mean(dtype=float), "rmse": np.sqrt(np.square(error).mean(dtype=float))}
    if truth.ndim > 2:
        psnr, ssim = [], []
        for index in np.argwhere(truth.any(axis=(0, 1))):
            planes = [array[:, :, *index].astype(float) for array in (truth, filled)]
            psnr.append(peak_signal_noise_ratio(*planes, data_range=peak))
            ssim.append(structural_similarity(*planes, data_range=peak, **WANG))
        scores |= {"psnr": np.mean(psnr), "ssim": np.mean(ssim)}
    return {name: float(value) for name, value in scores.items()}
