"""The parameters that are neither the items' nor the persons', as a table."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pmcore._compat import Result
from pmcore._data.cells import show, show_some
from pmcore._models.building.metric import LEARNED
from pmcore._results.fitted import groups_in
from pmcore._results.format import Stored, is_ours
from pmcore._results.labels import SAMPLE_DIMS, value_labels

_ENDS = np.array([0.025, 0.975])
_COLUMNS = ["estimate", "se", "lower", "upper"]


def parameter_table(fit: Result, var_names: str | Sequence[str] | None = None) -> pd.DataFrame:
    """Return the effects, means, SDs, correlations and whatever else a model adds to its items.

    Parameters
    ----------
    fit : InferenceData or DataTree
        What `find_map`, `sample` or `robust_errors` returned, or any result of PyMC.
    var_names : str or list of str, optional
        The variables to show, in this order. By default all that are not by item or by person.

    Returns
    -------
    pandas.DataFrame
        A row for each value, labelled as in ``mu[FR]``, with its ``estimate``, its ``se``, and the
        ``lower`` and ``upper`` end of a 95% interval. From a posterior these are the mean, the SD
        and two quantiles. A value that the model fixes has an ``se`` of 0.

    Notes
    -----
    A mode's interval is the estimate plus or minus 1.96 standard errors. For ``sigma`` and variance
    components that is worked out on the logarithm, and for ``correlation`` on Fisher's z. Each pair
    of scales has one row.

    Examples
    --------
    >>> answers = simulate(2000, 8, random_seed=0)["responses"]
    >>> fit = find_map(irt_model(answers, groups=["A", "B"] * 1000), progressbar=False)
    >>> parameter_table(fit).index.tolist()
    ['mu[A]', 'mu[B]', 'sigma[A]', 'sigma[B]']
    """
    stored = Stored.of(fit) if is_ours(fit) else None
    groups = stored.groups if stored else groups_in(fit)
    posterior, errors = groups["posterior"], groups.get("standard_errors")
    names = [var_names] if isinstance(var_names, str) else var_names
    if names is None:
        names = _default_names(groups, stored)
    if unknown := [name for name in names if name not in posterior.data_vars]:
        raise ValueError(
            f"fit has no variable {show(unknown[0])}. Choose among "
            f"{show_some(list(posterior.data_vars), 12)}."
        )
    components = stored.record.attrs.get("variance_components", "").split(", ") if stored else []
    parts = [pd.DataFrame(columns=_COLUMNS, dtype=float)]
    for name in names:
        variable = posterior[name].transpose(*SAMPLE_DIMS, ...)
        draws = variable.to_numpy().reshape(variable.shape[0] * variable.shape[1], -1).astype(float)
        if len(draws) > 1:
            sd = np.where(np.ptp(draws, axis=0) == 0, 0.0, draws.std(axis=0, ddof=1))
            figures = [draws.mean(axis=0), sd, *np.quantile(draws, _ENDS, axis=0)]
        else:
            known = errors is not None and name in errors
            se = errors[name].to_numpy().ravel() if errors and known else np.nan * draws[0]
            is_sd = name == "sigma" or (name in components and variable.ndim == 2)
            figures = [draws[0], se, *_interval(draws[0], se, name == "correlation", is_sd)]
        part = pd.DataFrame(np.transpose(figures), value_labels(name, variable), _COLUMNS)
        if variable.dims[-2:] == ("scale", "scale_2") and name == "correlation":
            part = part[np.triu(np.ones(variable.shape[2:], bool), 1).ravel()]
        parts.append(part[part["estimate"].notna()])
    return pd.concat(parts[1:] or parts)


def _interval(value: np.ndarray, se: np.ndarray, is_correlation: bool, is_sd: bool) -> np.ndarray:
    reach = special.ndtri(_ENDS)[:, None] * se
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if is_correlation and (np.abs(value) <= 1).all():
            return np.where(se == 0, value, np.tanh(np.arctanh(value) + reach / (1 - value**2)))
        if is_sd and (value > 0).all():
            # Near 0 the logarithm's upper end would be far too high, and the plain one is fair.
            ends = value * np.exp(reach / value)
            return np.where(se < value / 2, ends, (value + reach).clip(0))
    return value + reach


def _default_names(groups: dict[str, xr.Dataset], stored: Stored | None) -> list[str]:
    """Return the variables that are not by item or person, nor what a builder makes others of."""
    posterior = groups["posterior"]
    hidden: set[object] = {"person", "item", "dif_item"}
    hidden |= {d for v in groups.get("observed_data", {}).values() if v.ndim == 2 for d in v.dims}
    if stored is not None:
        n_persons, labels = stored.n_persons, stored.items.labels[stored.items.first_versions]
        values = np.concatenate(
            [stored.statistics[k][0, 0].values.ravel() for k in stored.items.reported]
        )
        # The items of several IRT variables are labelled "variable: item".
        by_variable = Counter(str(label).partition(": ")[0] for label in labels)
        lengths = {len(labels), *(count for count in by_variable.values() if count > 1)}
        for variable in posterior.data_vars.values():
            for dim, size in list(variable.sizes.items())[2:3]:
                first = variable.to_numpy()[0, 0]
                holds_items = (np.isin(first, values) | np.isnan(first)).all()
                if size == n_persons or (size in lengths and holds_items):
                    hidden.add(dim)
    wholes = "|".join(re.escape(str(name)) for name in posterior.data_vars)
    parts = re.compile("|".join([rf"({wholes})_free(_\d+)?", "partial_correlation", *LEARNED]))
    return [
        str(name)
        for name, variable in posterior.data_vars.items()
        if not parts.fullmatch(str(name)) and hidden.isdisjoint(variable.dims)
    ]
