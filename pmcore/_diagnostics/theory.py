"""The two quantities in the coreset guarantee, measured on a fit: mu and epsilon."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pmcore._compat import Result
from pmcore._coresets.mu import estimate_mu, exact_mu
from pmcore._data.convert import as_responses
from pmcore._data.stores import Block, MemoryStore, Rows, Store, densify
from pmcore._data.weights import check_weights
from pmcore._families.items import Items
from pmcore._models.building.defaults import PAPER_BOUNDS
from pmcore._models.building.priors import Priors
from pmcore._passes.known import Stencils, counts_at
from pmcore._passes.run import PerPerson, Sums, run_pass
from pmcore._passes.summary import fingerprints
from pmcore._results.format import Stored, weights_fingerprint

_CELLS_AT_ONCE, _ITEMS_AT_ONCE = 1 << 27, 1024
# The values of each parameter on the grid of trial items.
_TRIALS = {"a": 21, "b": 49, "c": 6}


def mu_complexity(
    fit: Result, responses: object, *, weights: ArrayLike | None = None, exact: bool = True
) -> pd.DataFrame:
    """Return each item's mu-complexity, with which the coreset size in the guarantee grows.

    For a threshold on ability, mu_0 is the number of answers that it explains over the number that
    it does not, and mu_1 is the same ratio of their margins. Each is the supremum over thresholds.

    Parameters
    ----------
    fit : InferenceData or DataTree
        What `find_map` or `sample` returned. It supplies the abilities and the items.
    responses : array_like, DataFrame, DataArray or Responses
        The responses that were fitted.
    weights : array_like, optional
        The persons' weights, if the model had any.
    exact : bool, default True
        Whether to add the exact values, which take several times as long.

    Returns
    -------
    pandas.DataFrame
        One row per item. ``mu_0`` and ``mu_1`` are the ratios at the fitted item, which is the
        paper's estimate and a lower bound; ``mu_0_exact`` and ``mu_1_exact`` are the suprema.
        ``degenerate`` marks items that are constant, unanswered or perfectly separated by ability:
        their mu is infinite, and the guarantee says nothing.
    """
    stored, store, theta, weights = _fitted(fit, responses, weights)
    a, b = stored.items.mean().lines().T
    names = ["mu_0", "mu_1", *(["mu_0_exact", "mu_1_exact"] if exact else [])]
    found = np.full((len(names), a.size), np.inf)
    for rows, columns, block in _by_items(store):
        shares = np.asarray(weights)[rows] if np.ndim(weights) else None
        found[:2, columns] = estimate_mu(block, theta[rows], a[columns], b[columns], weights=shares)
        if exact:
            found[2:, columns] = exact_mu(block, theta[rows], weights=shares)
    right, given = (stored.statistics[name].to_numpy() for name in ("n_right", "n_answers"))
    table = pd.DataFrame(found.T, stored.items.labels, names)
    return table.assign(degenerate=np.isinf(found).any(axis=0) | (right == 0) | (right == given))


def _by_items(store: Store) -> Iterator[tuple[Rows, slice, np.ndarray]]:
    """Yield rows, columns and their dense answers, until every answer has been seen."""
    n, m = store.shape
    if isinstance(store, MemoryStore) and not isinstance(store.block, np.ndarray):
        matrix = store.block.tocsc()
        for i in np.flatnonzero(np.diff(matrix.indptr)):
            entries = slice(*matrix.indptr[i : i + 2])
            yield matrix.indices[entries], slice(i, i + 1), matrix.data[entries]
        return
    step = max(_CELLS_AT_ONCE // n, 1)
    for columns in (slice(start, start + step) for start in range(0, m, step)):
        yield slice(None), columns, run_pass(store, partial(_columns, columns)).rows["answers"]


def _columns(columns: slice, block: Block) -> Sums:
    return Sums({}, {"answers": densify(block[:, columns])})


def coreset_epsilon(
    fit: Result,
    responses: object,
    *,
    coreset: xr.Dataset | None = None,
    weights: ArrayLike | None = None,
    bounds: dict[str, tuple[float, float]] | None = None,
) -> pd.DataFrame:
    """Measure a coreset's largest relative error in each item's loss, over all its parameters.

    The loss is the item's negative log-likelihood at the fitted abilities. It is evaluated, on all
    persons and on the coreset, at the fit and on a lattice of 21 slopes, 49 intercepts and, in a
    3PL, 6 guessing values. This is the epsilon of the guarantee, up to the lattice's gaps.

    Parameters
    ----------
    fit : InferenceData or DataTree
        What `find_map` or `sample` returned. It supplies the abilities and the items.
    responses : array_like, DataFrame, DataArray or Responses
        The responses that were fitted.
    coreset : xarray.Dataset, optional
        A coreset from `build_coreset`, to measure instead of the fit's own.
    weights : array_like, optional
        The persons' weights, if the model had any.
    bounds : dict, optional
        The lattice's finite ``(lower, upper)`` for ``a``, ``b`` and ``c``. The defaults are the
        paper's: (0, 5), (-6, 6) and (0, 0.5).

    Returns
    -------
    pandas.DataFrame
        One row per item: ``epsilon``; the ``a``, ``b`` and any ``c`` at which it is reached; and
        ``at_fit``, the relative error at the fitted item. Unanswered items have NaN.
    """
    stored, store, theta, weights = _fitted(fit, responses, weights)
    fitted, names = stored.items.mean(), stored.items.parameters
    itemset, values = fitted.set, fitted.values.reshape(-1, len(names))
    given = PAPER_BOUNDS | dict(Priors.read(None, bounds, itemset.parameters).bounds)
    limits = {name: np.array(ends) for name, ends in given.items()}
    if not np.isfinite([limits[name] for name in names]).all() or limits["c"][1] == 1:
        raise ValueError(f"bounds is {bounds!r}. Make them finite, and keep c below 1.")
    axes = (np.linspace(limits[k][0], limits[k][1], _TRIALS[k]) for k in names)
    trials = np.array(list(product(*axes)))
    index, weight = _checked_coreset(
        stored.groups["coreset"] if coreset is None else coreset, theta.size
    )
    stencils = Stencils.around(theta, max(np.abs(trials[:, 0]).max(), fitted.steepness.max()) / 3)
    chosen = stencils._replace(starts=stencils.starts[index], places=stencils.places[index])
    full = counts_at(store, itemset, stencils, weights).reshape(itemset.size, -1)
    gap = (
        counts_at(MemoryStore(store.take(index)), itemset, chosen, weight).reshape(full.shape)
        - full
    )

    def losses(rows: np.ndarray) -> np.ndarray:
        items = Items(itemset.pattern.repeated(len(rows)), rows.ravel())
        return -items.log_probabilities(stencils.nodes).reshape(len(rows), -1)

    curves, parts = losses(trials).T, []
    for start in range(0, len(full), _ITEMS_AT_ONCE):
        some = slice(start, start + _ITEMS_AT_ONCE)
        of_some = losses(values[some])
        with np.errstate(invalid="ignore"):
            at_fit = np.abs((gap[some] * of_some).sum(axis=1) / (full[some] * of_some).sum(axis=1))
            errors = np.abs(gap[some] @ curves / (full[some] @ curves))
        worst = errors.max(axis=1)
        where = np.where((at_fit > worst)[:, None], values[some], trials[errors.argmax(axis=1)])
        parts.append(np.column_stack([np.maximum(worst, at_fit), where, at_fit]))
    table = pd.DataFrame(np.vstack(parts), stored.items.labels, ["epsilon", *names, "at_fit"])
    return table.where(table["epsilon"].notna(), axis=0)


def _checked_coreset(coreset: xr.Dataset, n: int) -> tuple[np.ndarray, np.ndarray]:
    index = np.asarray(coreset["index"])
    if not (index.size and index[0] >= 0 and index[-1] < n and (index[1:] > index[:-1]).all()):
        raise ValueError(
            f"The coreset's index must hold increasing rows from 0 to {n - 1}. Build it from the "
            "abilities of this fit."
        )
    return index, check_weights(np.asarray(coreset["weight"]), index.size)


def _fitted(
    fit: Result, responses: object, weights: ArrayLike | None
) -> tuple[Stored, Store, np.ndarray, PerPerson]:
    stored = Stored.of(fit)
    if (families := set(stored.items.families)) not in ({"1pl"}, {"2pl"}, {"3pl"}):
        raise ValueError(
            f"The paper's theory covers the logistic 1PL, 2PL and 3PL, and this fit has "
            f"{', '.join(sorted(families))} items. Use pmcore.compare to judge its coreset."
        )
    if stored.items.scales or stored.items.versions:
        raise ValueError(
            "The paper's theory covers one scale with the same items for everybody, and this fit "
            "has scales or DIF. Use pmcore.compare to judge its coreset."
        )
    store = as_responses(responses)._store
    stored.require_same_data(fingerprints(store), "fit and responses")
    shares = 1.0 if weights is None else check_weights(weights, store.shape[0])
    if weights_fingerprint(shares) != stored.record.attrs["weights_fingerprint"]:
        raise ValueError("fit was made with other weights. Pass the model's as weights=.")
    stored.require_abilities()
    return stored, store, stored.abilities["theta"].to_numpy(), shares
