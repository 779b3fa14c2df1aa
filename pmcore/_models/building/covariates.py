"""The builders' covariates as a checked design."""

from typing import Any

import numpy as np
import pandas as pd

from pmcore._data.cells import show, show_some
from pmcore._data.grouping import Grouping
from pmcore._data.order import check_order
from pmcore._guards import warn

# With 0 this many SDs from a covariate's mean, the prior of b begins to bias its coefficient.
_FAR_FROM_ZERO = 3.0


def read_covariates(covariates: Any, persons: pd.Index, groups: Grouping | None) -> pd.DataFrame:
    """Return a numeric design. Each level that occurs, but the first, gets a column."""
    check_order(covariates, persons, "covariates")
    if hasattr(covariates, "to_pandas"):
        covariates = covariates.to_pandas()
    table = pd.DataFrame(covariates).infer_objects()
    if len(table) != len(persons) or not table.shape[1]:
        raise ValueError(
            f"covariates has shape {table.shape}, but there are {len(persons)} persons. "
            "Give a row for each person and at least one column."
        )
    unusable = (table.isna() | table.isin([np.inf, -np.inf])).to_numpy()
    if unusable.any():
        row, column = np.argwhere(unusable)[0]
        raise ValueError(
            f"The covariate {show(table.columns[column])} is {table.iat[row, column]} for person "
            f"{show(persons[row])}. Fill it in, or leave that person out of both tables."
        )
    constant = table.columns[(table == table.iloc[0]).all().to_numpy()]
    if len(constant):
        raise ValueError(
            f"The covariate {show(constant[0])} is constant. Leave it out: the intercept is "
            "fixed at 0 to set the scale, or is the variable mu where anchors set it."
        )
    for name in table.select_dtypes("category"):
        # A level that nobody has can be no reference, and has no effect to estimate.
        table = table.copy()
        table[name] = table[name].cat.remove_unused_categories()
    design = pd.get_dummies(table, drop_first=True).astype(float)
    _check_rank(design)
    if groups is not None:
        _check_within(design, groups)
    return design


def _check_rank(design: pd.DataFrame) -> None:
    values, vectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(design.to_numpy(), rowvar=False)))
    if values[0] < 1e-10:
        tied = design.columns[np.abs(vectors[:, 0]) > 1e-4]
        raise ValueError(
            f"One of the covariates {show_some(tied, 8)} follows from the others and a constant, "
            "so no data can tell their effects apart. Leave one out; for groups, give one column "
            "of labels, or drop the first dummy."
        )


def _check_within(design: pd.DataFrame, groups: Grouping) -> None:
    within = (design - design.groupby(groups.codes).transform("mean")) / design.std(ddof=0)
    values, vectors = np.linalg.eigh(within.to_numpy().T @ within.to_numpy() / len(design))
    if values[0] < 1e-10:
        raise ValueError(
            f"The covariates {show_some(design.columns[np.abs(vectors[:, 0]) > 1e-4])} do not vary "
            "within groups, whose own means already hold their effect. Leave them out; to explain "
            "group means, write a hierarchical model with pmcore.MarginalIRT."
        )


def warn_of_uncentred(design: pd.DataFrame) -> None:
    """Warn of covariates that would move the abilities away from the priors' range."""
    one_sided = (design.min() > 0) | (design.max() < 0)
    far = design.columns[one_sided & (design.mean().abs() > _FAR_FROM_ZERO * design.std())]
    if len(far):
        warn(
            f"The covariates {show_some(far)} lie far from 0, where mean ability is fixed, so the "
            "other priors and bounds will pull their coefficients towards zero. Subtract each "
            "one's mean."
        )
