"""Synthetic responses with known parameters."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from pmcore._families.base import Family
from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet
from pmcore._families.names import families_of
from pmcore._families.reading import shared_steps, slope_names
from pmcore._families.scales import on_scales
from pmcore._guards import require_memory

# Small enough that a block's float32 temporaries stay in the processor's cache.
_BLOCK_CELLS = 2**16
_USUAL_CATEGORIES = 4
# A seed gives each of these its own stream, in this order.
_STREAMS = ("a", "b", "c", "theta", "answers", "missing")


class _Distribution(Protocol):
    def rvs(self, *, size: int, random_state: np.random.Generator) -> np.ndarray: ...


Source: TypeAlias = ArrayLike | _Distribution | Callable[[np.random.Generator, int], ArrayLike]


def simulate(
    n_persons: int,
    n_items: int,
    *,
    kind: str | Family | Sequence | Mapping = "2pl",
    a: Source | None = None,
    b: Source | None = None,
    c: Source | None = None,
    theta: Source | None = None,
    missing: float = 0.0,
    random_seed: int | Sequence[int] | np.random.SeedSequence | np.random.Generator | None = None,
    family: str | Family | Sequence | Mapping | None = None,
    link: str | Sequence | Mapping = "logit",
    n_categories: ArrayLike | None = None,
    scales: ArrayLike | Mapping | None = None,
    **parameters: Source,
) -> xr.Dataset:
    """Draw answers from any of `irt_model`'s models.

    Each item parameter and `theta` may be a number, an array, a frozen SciPy distribution or a
    function ``(rng, size) -> array``. The defaults follow [1]_.

    Parameters
    ----------
    n_persons, n_items : int
        Rows and columns of the response matrix.
    kind, family : str, Family or list, default "2pl"
        Two names for `irt_model`'s ``family``.
    a : optional
        Slopes. By default normal with mean 2.75 and SD 0.3, truncated at 0.
    b : optional
        Intercepts, standard normal by default. An item's difficulty is ``b / a``. With more than
        two categories they are items x thresholds; drawn ones are sorted, and by default about
        one apart.
    c : optional
        Guessing probabilities. By default normal with mean 0.1 and SD 0.1, truncated to [0, 0.5).
    theta : optional
        Abilities, standard normal by default.
    missing : float
        The probability that a cell is missing, independently of everything else.
    random_seed : optional
        Anything that `numpy.random.default_rng` takes. Each parameter has its own stream, so a
        seed gives the same items whatever the number of persons.
    link : optional
        As for `irt_model`.
    n_categories : int or array of int, optional
        For the items whose family takes any number. By default as many as `b` implies, or else 4.
    scales : list, dict or int, optional
        As for `irt_model`. `theta` is then persons x scales, and if items load on several, `a` is
        items x scales.
    **parameters
        Those of other families. By default ``u`` is uniform from 0.9 to 1. A rating scale's steps
        ``tau`` and a `Family`'s own parameters are normal, with the centre of their prior and a
        third of its spread; drawn steps are sorted and centred.

    Returns
    -------
    xarray.Dataset
        ``responses`` (person, item), ``theta`` (person), and the items' parameters and
        ``difficulty``. Responses count from 0, and are uint8, or float32 with NaN if `missing` is
        positive.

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
    if family is not None and not (isinstance(kind, str) and kind == "2pl"):
        raise ValueError("kind and family mean the same. Give one of them.")
    kind = kind if family is None else family
    given = {k: v for k, v in {"a": a, "b": b, "c": c, **parameters}.items() if v is not None}
    itemset = on_scales(_itemset(m, kind, link, n_categories, given), scales, pd.RangeIndex(m))
    if not isinstance(missing, Real) or not 0 <= missing < 1:
        raise ValueError(f"missing must be a probability in [0, 1), not {missing!r}.")
    require_memory(
        n * m * (4 if missing else 1) + 8 * n + 40 * m,
        f"Simulating {n:,} persons x {m:,} items",
        "Simulate fewer persons at a time, passing the same parameters to each call.",
    )

    seeds = np.random.default_rng(random_seed).integers(2**63, size=6 + len(itemset.parameters))
    streams = dict(
        zip((*_STREAMS, *sorted(set(itemset.parameters) - set(_STREAMS))), seeds, strict=False)
    )
    rngs = {name: np.random.default_rng(seed) for name, seed in streams.items()}
    for name in set(given) - set(itemset.parameters):
        if name != "c" or _realise(given[name], name, m, rngs[name]).any():
            raise ValueError(
                f"kind={kind!r} has no {'guessing' if name == 'c' else f'parameter {name}'}. "
                f"Leave {name} out, or use a kind that has it, such as '3pl' or '4pl'."
            )
    makers = {"scale": _slopes, "threshold": _parameter}
    named = {
        k: makers[itemset.dims_of(k)[1]](itemset, k, given.get(k), rngs[k])
        for k in itemset.parameters
    }
    items = Items(itemset, itemset.gathered(named))
    shape = (n, itemset.n_scales) if itemset.scales else (n,)
    if itemset.scales and np.ndim(theta) and np.shape(theta) != shape:
        raise ValueError(f"theta has shape {np.shape(theta)}. Give persons x scales, {shape}.")
    theta = np.ravel(theta) if np.shape(theta) == shape else _normal if theta is None else theta
    abilities = _realise(theta, "theta", int(np.prod(shape)), rngs["theta"]).reshape(shape)

    responses = np.empty((n, m), np.float32 if missing else np.uint8)
    rows, answer = max(1, _BLOCK_CELLS // m), _answerer(items)
    for start in range(0, n, rows):
        block = responses[start : start + rows]
        block[:] = answer(
            abilities[start : start + rows], rngs["answers"].random(block.shape, np.float32)
        )
        if missing:
            np.putmask(block, rngs["missing"].random(block.shape, np.float32) < missing, np.nan)

    reported = items.reported()
    if itemset.n_codes == 2 * m:
        reported.setdefault("c", np.zeros(m))
    variables = {name: (itemset.dims_of(name)[: v.ndim], v) for name, v in reported.items()}
    coords = {"item": np.arange(m)}
    if any("threshold" in dims for dims, _ in variables.values()):
        coords["threshold"] = np.arange(1, itemset.n_categories.max())
    if itemset.scales:
        coords["scale"] = np.array(itemset.scales.names)
    variables["theta"] = ("person", "scale")[: abilities.ndim], abilities
    return xr.Dataset(
        {"responses": (("person", "item"), responses), **variables},
        coords,
        {"kind": ", ".join(dict.fromkeys(repr(group.family) for group in itemset.groups))},
    )


def _itemset(
    m: int, family: object, link: object, counts: ArrayLike | None, given: Mapping[str, Source]
) -> ItemSet:
    families = families_of(family, link, pd.RangeIndex(m))
    fixed = np.broadcast_to([family.n_categories or 0 for family in families], m)
    if counts is None:
        arrays = {k: np.asarray(v) for k, v in given.items() if k not in slope_names(families)}
        tables = [v.astype(float) for v in arrays.values() if v.ndim == 2]
        steps = [v for k, v in arrays.items() if v.ndim == 1 and k in shared_steps(families)]
        counts = np.isfinite(tables[0]).sum(axis=1) + 1 if tables else _USUAL_CATEGORIES
        counts = steps[0].size + 1 if steps else counts
    elif fixed.all() and np.any(counts != fixed):
        raise ValueError(
            f"kind={family!r} takes no n_categories. Use 'graded' or 'partial_credit'."
        )
    counts = np.asarray(counts)
    if (
        counts.shape not in ((), (m,))
        or counts.dtype.kind not in "iu"
        or not ((fixed > 0) | ((counts >= 2) & (counts < 255))).all()
    ):
        raise ValueError(f"n_categories is {counts}. Give one whole number from 2 up, or {m}.")
    return ItemSet(families, np.where(fixed, fixed, counts))


def _parameter(
    itemset: ItemSet, name: str, source: Source | None, rng: np.random.Generator
) -> np.ndarray:
    """Return one parameter by item, and perhaps by threshold."""
    parameter, places = itemset.parameters[name], itemset.places[name]
    present, drawn = places >= 0, source is None or callable(source) or hasattr(source, "rvs")
    centre, sd = parameter.prior
    default = _DEFAULTS.get(name) or _truncated_normal(centre, sd / 3, *parameter.support)
    if not drawn and (places.ndim == 2 or not present.all()):
        values = np.array(source, float)
        if values.shape not in (places.shape, places.shape[1:], ()):
            raise ValueError(f"{name} has shape {values.shape}. Give shape {places.shape}.")
        source = np.where(present, values, 0.0).ravel()
    if source is None and places.ndim == 2 and parameter.kind == "intercept":
        steps = rng.uniform(0.6, 1.4, places.shape).cumsum(axis=1)
        middle = (steps * present).sum(axis=1) / np.maximum(present.sum(axis=1), 1)
        source = (steps + (rng.standard_normal(len(steps)) - middle)[:, None]).ravel()
    values = _realise(default if source is None else source, name, places.size, rng)
    values = np.where(present, values.reshape(places.shape), np.nan)
    if drawn and places.ndim == 2 and parameter.kind == "intercept":
        values.sort(axis=1)
    if drawn and parameter.zero_sum:
        steps = np.sort(values.reshape(len(values), -1), axis=1)
        steps -= np.nansum(steps, axis=1, keepdims=True) / (itemset.n_categories[:, None] - 1)
        values = steps.reshape(places.shape)
    shared = itemset.of_values(lambda p, _: p.shared)[places] & present
    common = np.where(
        shared, values[np.argmax(shared.reshape(len(shared), -1).sum(axis=1))], values
    )
    if not drawn and (common != values)[shared].any():
        raise ValueError(
            f"These items share one {name}, as a 1PL has one slope, but it holds different values. "
            "Pass the same for all, or use kind='2pl' or 'partial_credit'."
        )
    values = common
    ordered = itemset.rises[places] & present
    lower, upper = np.round(parameter.support, 9)
    for wrong, rule in (
        (
            (values < parameter.support[0]) | (values > parameter.support[1]),
            f"lie in [{lower:g}, {upper:g})",
        ),
        (ordered & (values < np.roll(values, 1, axis=-1)), "increase"),
    ):
        if wrong.any():
            at = tuple(np.argwhere(wrong)[0].tolist())
            raise ValueError(
                f"{name} must {rule}, but {name}{list(at)} is {values[at]}. Pass other values, or "
                "a bounded distribution such as scipy.stats.beta(2, 8)."
            )
    return values


def _slopes(
    itemset: ItemSet, name: str, source: Source | None, rng: np.random.Generator
) -> np.ndarray:
    """Return items x scales. Drawn slopes are shorter, so that their vector has their length."""
    loads = itemset.loads
    if source is None or callable(source) or hasattr(source, "rvs"):
        drawn = _realise(_DEFAULTS["a"] if source is None else source, name, loads.size, rng)
        return drawn.reshape(loads.shape) * loads / np.sqrt(loads.sum(axis=1, keepdims=True))
    values = np.array(source, float)
    if values.shape not in (loads.shape, ()) or (values.ndim and values[~loads].any()):
        raise ValueError(
            f"{name} has shape {values.shape}. Give a number, or items x scales, {loads.shape}, "
            "with 0 where an item is not on a scale."
        )
    return _realise((values * loads).ravel(), name, loads.size, rng).reshape(loads.shape)


def _answerer(items: Items) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """Return a function from abilities and persons x items of uniform numbers to answers."""

    def by_tables(theta: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        chances, answers = np.exp(items.at_abilities(theta)), np.empty(uniform.shape, np.uint8)
        for group in items.set.groups:
            above = group.by_code(chances)[:, :0:-1].cumsum(axis=1)
            answers[:, group.items] = (uniform.T[group.items, None] < above).sum(axis=1).T
        return answers

    if items.set.scales or (fused := items.for_fused_kernel()) is None:
        return by_tables
    # sigmoid(z) = (1 + tanh(z / 2)) / 2, and NumPy's tanh is vectorised and cannot overflow.
    halves = np.array([*fused[:2], 1 - fused[2], 1 + fused[2]]) / 2
    slope, intercept, height, centre = halves.astype(np.float32)

    def logistic(theta: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        values = theta.astype(np.float32)[:, None] * slope
        values -= intercept
        np.tanh(values, out=values)
        values *= height
        values += centre
        return uniform < values

    return logistic


def _normal(rng: np.random.Generator, size: int) -> np.ndarray:
    return rng.standard_normal(size)


def _truncated_normal(mean: float, sd: float, lower: float, upper: float) -> Source:
    # scipy.stats.truncnorm would add one to two seconds of imports to a script.
    low, high = special.ndtr([(lower - mean) / sd, (upper - mean) / sd])
    return lambda rng, size: mean + sd * special.ndtri(rng.uniform(low, high, size))


_DEFAULTS: dict[str, Source] = {
    "a": _truncated_normal(2.75, 0.3, 0.0, np.inf),
    "b": _normal,
    "c": _truncated_normal(0.1, 0.1, 0.0, 0.5),
    "u": lambda rng, size: rng.uniform(0.9, 1.0, size),
}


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
