"""When R-hats and SDs are worse than chance explains, among so many parameters."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

# What a trusted posterior promises: a 90% interval that is so far off still covers 84%.
MOST_SHIFT, SD_RATIOS, LEAST_ESS = 0.15, (0.85, 1.15), 100
# An R-hat below the first always passes (Vehtari et al. 2021), and one above the second never does.
# Between them, chains that agree are refused in one run of 200.
_R_HATS = 1.01, 1.05
_FALSE_ALARMS = 0.005
# However noisy an SD ratio is, it is given no more room than this.
_MOST_ALLOWANCE = 0.1


class Health(NamedTuple):
    """Each parameter's R-hat and bulk ESS, NaN where undefined, and two kinds of fault.

    Its chains may disagree, or its SD may rest on a few draws far out in a tail.
    """

    r_hat: np.ndarray
    ess: np.ndarray
    unmixed: np.ndarray
    unsure_sd: np.ndarray


def sampler_health(draws: np.ndarray) -> Health:
    """Judge chains x draws x parameters."""
    if len(draws) == 1:
        # ArviZ needs two chains, and the halves of one still show drift.
        draws = _halves(draws)
    if draws.shape[1] < 4:
        return unknown_health(draws.shape[2])
    r_hat, ess = _arviz("rhat", draws), _arviz("ess", draws)
    unmixed = r_hat > _R_HATS[0]
    if (doubtful := unmixed & (r_hat <= _R_HATS[1])).any():
        unmixed[doubtful] = r_hat[doubtful] > _chance_r_hat(draws[..., doubtful], r_hat.size)
    # The kurtosis and the bulk ESS give the error roughly, and spare most parameters a second ESS.
    squares = (draws - draws.mean(axis=(0, 1))) ** 2
    with np.errstate(all="ignore"):
        rough = squares.std(axis=(0, 1)) / squares.mean(axis=(0, 1)) / (2 * np.sqrt(ess))
    if (unsure := rough > (limit := SD_RATIOS[1] - 1) / 4).any():
        unsure[unsure] = width_errors(draws[..., unsure]) > limit
    return Health(r_hat, ess, unmixed, unsure)


def unknown_health(size: int) -> Health:
    """Return the health of draws that are too few to judge, or are no chains."""
    return Health(*np.full((2, size), np.nan), *np.zeros((2, size), bool))


def _halves(draws: np.ndarray) -> np.ndarray:
    return draws[:, draws.shape[1] % 2 :].reshape(2 * len(draws), -1, draws.shape[2])


def _arviz(name: str, draws: np.ndarray, **options: str) -> np.ndarray:
    import arviz as az  # It takes half a second, which a MAP fit need not pay.

    data = xr.Dataset({"u": (("chain", "draw", "parameter"), draws)})
    with np.errstate(all="ignore"):
        return getattr(az, name)(data, **options)["u"].to_numpy()


def _chance_r_hat(draws: np.ndarray, n_parameters: int) -> np.ndarray:
    """Return the R-hat that chains of one distribution seldom exceed, in any parameter.

    R-hat compares half-chains' means, of the ranks and of the folded ranks. If they share a
    distribution, the variance of those means is a chi-square over their effective size.
    """
    halves, limits = _halves(draws), []
    count, length = halves.shape[:2]
    if length < 4:
        return np.full(draws.shape[2], _R_HATS[0])
    extreme = special.chdtri(count - 1, _FALSE_ALARMS / (2 * n_parameters)) / (count - 1)
    for values in (halves, np.abs(halves - np.median(halves, axis=(0, 1)))):
        ranks = values.reshape(count * length, -1).argsort(axis=0, kind="stable").argsort(axis=0)
        scores = special.ndtri((ranks + 0.5) / len(ranks)).reshape(halves.shape)
        # Centred, so that chains which disagree cannot excuse themselves by a small size.
        ess = _arviz("ess", scores - scores.mean(axis=1, keepdims=True), method="mean")
        limits.append(np.sqrt(1 - 1 / length + extreme * count / ess))
    return np.fmax(np.fmax(*limits), _R_HATS[0])


def largest_noise(count: int) -> float:
    """Return about the largest size of so many standard normal errors."""
    return -special.ndtri(0.5 / (count + 1))


def wrong_widths(ratios: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Flag the SD ratios that are beyond the limits by more than their standard errors explain."""
    allowance = np.fmin(largest_noise(ratios.size) * errors, _MOST_ALLOWANCE)
    return (ratios + allowance < SD_RATIOS[0]) | (ratios - allowance > SD_RATIOS[1])


def width_errors(draws: np.ndarray) -> np.ndarray:
    """Return the relative Monte Carlo errors of the SDs of chains x draws x parameters."""
    if draws.shape[1] < 8:
        return np.zeros(draws.shape[2])
    squares = _halves((draws - draws.mean(axis=(0, 1))) ** 2)
    relative_sd = squares.std(axis=(0, 1)) / np.maximum(squares.mean(axis=(0, 1)), 1e-300)
    return relative_sd / 2 / np.sqrt(_arviz("ess", squares, method="mean"))
