"""Synthetic responses with known parameters."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from pmcore._guards import require_memory

# Small enough that a block's float32 temporaries stay in the processor's cache.
_BLOCK_CELLS = 2**16


class _Distribution(Protocol):
    def rvs(self, *, size: int, random_state: np.random.Generator) -> np.ndarray: ...


Source: TypeAlias = ArrayLike | _Distribution | Callable[[np.random.Generator, int], ArrayLike]


def simulate(
    n_persons: int,
    n_items: int,
    *,
    kind: Literal["1pl", "2pl", "3pl"] = "2pl",
    a: Source | None = None,
    b: Source | None = None,
    c: Source | None = None,
    theta: Source | None = None,
    missing: float = 0.0,
    random_seed: Any = None,
) -> xr.Dataset:
    r"""Draw right and wrong answers from a logistic item response model.

    .. math:: P(y_{ji} = 1) = c_i + (1 - c_i)\,\mathrm{sigmoid}(a_i \theta_j - b_i)

    Each of `a`, `b`, `c` and `theta` may be a number, an array, a frozen SciPy distribution or a
    function ``(rng, size) -> array``. The defaults follow [1]_.

    Parameters
    ----------
    n_persons, n_items : int
        Rows and columns of the response matrix.
    kind : {"1pl", "2pl", "3pl"}
        The 1PL shares one slope among all items. Only the 3PL has guessing.
    a : optional
        Slopes. By default normal with mean 2.75 and SD 0.3, truncated at 0.
    b : optional
        Intercepts, standard normal by default. An item's difficulty is ``b / a``.
    c : optional
        Guessing probabilities. By default normal with mean 0.1 and SD 0.1, truncated to [0, 0.5).
    theta : optional
        Abilities, standard normal by default.
    missing : float
        The probability that a cell is missing, independently of everything else.
    random_seed : optional
        Anything that `numpy.random.default_rng` takes. Each parameter has its own stream, so a
        seed gives the same items whatever the number of persons.

    Returns
    -------
    xarray.Dataset
        ``responses`` (person, item), ``theta`` (person), and ``a``, ``b``, ``c`` and
        ``difficulty`` (item). Responses are uint8, or float32 with NaN if `missing` is positive.

    References
    ----------
    .. [1] Frick, Krivošija and Munteanu (2024). Scalable Learning of Item Response Theory
       Models. AISTATS.

    Examples
    --------
    >>> simulate(1_000, 20, kind="3pl", a=1.5, random_seed=0)["responses"].shape
    (1000, 20)
    """
    n, m = _check_count(n_persons, "n_persons"), _check_count(n_items, "n_items")
    if kind not in ("1pl", "2pl", "3pl"):
        raise ValueError(f"kind must be '1pl', '2pl' or '3pl', not {kind!r}.")
    if not isinstance(missing, Real) or not 0 <= missing < 1:
        raise ValueError(f"missing must be a probability in [0, 1), not {missing!r}.")
    require_memory(
        n * m * (4 if missing else 1) + 8 * n + 40 * m,
        f"Simulating {n:,} persons x {m:,} items",
        "Simulate fewer persons at a time, passing the same a, b and c to each call.",
    )

    seeds = np.random.default_rng(random_seed).integers(2**63, size=6)
    a_rng, b_rng, c_rng, theta_rng, answer_rng, missing_rng = map(np.random.default_rng, seeds)
    slopes = _slopes(a, kind, m, a_rng)
    intercepts = _realise(_normal if b is None else b, "b", m, b_rng)
    guessing = _guessing(c, kind, m, c_rng)
    abilities = _realise(_normal if theta is None else theta, "theta", n, theta_rng)

    responses = np.empty((n, m), np.float32 if missing else np.uint8)
    rows = max(1, _BLOCK_CELLS // m)
    curves = _item_curves(slopes, intercepts, guessing)
    for start in range(0, n, rows):
        block = responses[start : start + rows]
        correct = curves(abilities[start : start + rows])
        block[:] = answer_rng.random(block.shape, np.float32) < correct
        if missing:
            np.putmask(block, missing_rng.random(block.shape, np.float32) < missing, np.nan)

    with np.errstate(divide="ignore", invalid="ignore"):  # A flat item has no difficulty.
        difficulty = intercepts / slopes
    return xr.Dataset(
        {
            "responses": (("person", "item"), responses),
            "a": ("item", slopes),
            "b": ("item", intercepts),
            "c": ("item", guessing),
            "difficulty": ("item", difficulty),
            "theta": ("person", abilities),
        },
        coords={"item": np.arange(m)},
        attrs={"kind": kind},
    )


def _item_curves(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function from abilities to their float32 probabilities of a right answer."""
    # sigmoid(z) = (1 + tanh(z / 2)) / 2, and NumPy's tanh is vectorised and cannot overflow.
    slope, intercept, height, centre = (np.array([a, b, 1 - c, 1 + c]) / 2).astype(np.float32)

    def curves(theta: np.ndarray) -> np.ndarray:
        values = theta.astype(np.float32)[:, None] * slope
        values -= intercept
        np.tanh(values, out=values)
        values *= height
        values += centre
        return values

    return curves


def _slopes(source: Source | None, kind: str, m: int, rng: np.random.Generator) -> np.ndarray:
    if source is None:
        source = _truncated_normal(2.75, 0.3, upper=np.inf)
    if kind == "1pl" and (callable(source) or hasattr(source, "rvs")):
        source = _realise(source, "a", 1, rng)[0]
    slopes = _realise(source, "a", m, rng)
    if kind == "1pl" and np.ptp(slopes) > 0:
        raise ValueError(
            "kind='1pl' has one slope for all items, but a holds different values. "
            "Pass one number, or use kind='2pl'."
        )
    return slopes


def _guessing(source: Source | None, kind: str, m: int, rng: np.random.Generator) -> np.ndarray:
    if source is None:
        source = _truncated_normal(0.1, 0.1, upper=0.5) if kind == "3pl" else 0.0
    guessing = _realise(source, "c", m, rng)
    if kind != "3pl" and guessing.any():
        raise ValueError(f"kind={kind!r} has no guessing. Leave c out, or use kind='3pl'.")
    bad = np.flatnonzero((guessing < 0) | (guessing >= 1))
    if bad.size:
        raise ValueError(
            f"c must lie in [0, 1), but c[{bad[0]}] is {guessing[bad[0]]}. "
            "Pass probabilities, or a bounded distribution such as scipy.stats.beta(2, 8)."
        )
    return guessing


def _normal(rng: np.random.Generator, size: int) -> np.ndarray:
    return rng.standard_normal(size)


def _truncated_normal(mean: float, sd: float, *, upper: float) -> Source:
    # scipy.stats.truncnorm would add one to two seconds of imports to a script.
    low, high = special.ndtr([-mean / sd, (upper - mean) / sd])
    return lambda rng, size: mean + sd * special.ndtri(rng.uniform(low, high, size))


def _realise(source: Source, name: str, size: int, rng: np.random.Generator) -> np.ndarray:
    """Turn any accepted description of a parameter into ``size`` finite values."""
    if hasattr(source, "rvs"):
        source = source.rvs(size=size, random_state=rng)
    elif callable(source):
        source = source(rng, size)
    try:
        values = np.array(source, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a number, an array, a frozen SciPy distribution or a function "
            f"(rng, size) -> array, not {type(source).__name__}."
        ) from error
    if values.ndim == 0:
        values = np.full(size, values)
    if values.shape != (size,):
        raise ValueError(f"{name} has shape {values.shape}. Give one number, or shape ({size},).")
    bad = np.flatnonzero(~np.isfinite(values))
    if bad.size:
        raise ValueError(f"{name} must be finite, but {name}[{bad[0]}] is {values[bad[0]]}.")
    return values


def _check_count(count: int, name: str) -> int:
    if isinstance(count, bool) or not isinstance(count, Integral):
        raise TypeError(f"{name} must be an integer, such as 1_000, not {count!r}.")
    if count < 1:
        raise ValueError(f"{name} must be at least 1, not {count}.")
    return int(count)
