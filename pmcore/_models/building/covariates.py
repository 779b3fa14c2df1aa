"""The builders' covariates as a checked design, and the coding by which new ones join it."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import is_numeric_dtype

from pmcore._data.cells import show, show_some
from pmcore._data.grouping import Grouping
from pmcore._data.labels import is_numbering, warn_of_lookalikes
from pmcore._data.order import check_order
from pmcore._guards import warn

# With 0 this many SDs from a covariate's mean, the prior of b begins to bias its coefficient.
_FAR_FROM_ZERO = 3.0
# An eigenvalue of the covariates' correlations below this is rounding error.
_SINGULAR = 1e-10


@dataclass(frozen=True, eq=False)
class Coding:
    """How a table with these ``columns`` becomes a design. Each level but the first is a column."""

    columns: pd.Index
    levels: dict[Hashable, pd.Index]

    def _dummies(self, table: pd.DataFrame) -> pd.DataFrame:
        kinds = {name: pd.CategoricalDtype(levels) for name, levels in self.levels.items()}
        plain = table.astype(dict.fromkeys(self.levels, object)).astype(kinds)
        return pd.get_dummies(plain, columns=list(self.levels), drop_first=True).astype(float)

    @property
    def design_columns(self) -> pd.Index:
        """The design's columns: the numbers, and then the indicators of levels."""
        return self._dummies(pd.DataFrame(columns=self.columns)).columns

    def apply(self, covariates: ArrayLike) -> pd.DataFrame:
        """Return the design of new persons, from covariates like the model's or from a design."""
        table, coded = _as_table(covariates), self.design_columns
        _check_finite(table, table.index)
        names = table.columns.astype(str)
        for columns, read in ((self.columns, self._from_levels), (coded, self._from_design)):
            if names.is_unique and columns.astype(str).isin(names).all():
                places = names.get_indexer(columns.astype(str))
                # Default column numbers name the columns only where they are all there are.
                if not is_numbering(columns) or len(names) == len(columns):
                    return read(table.iloc[:, places].set_axis(columns, axis=1))
        if is_numbering(table.columns) or is_numbering(self.columns):
            if len(names) == len(coded) and all(map(is_numeric_dtype, table.dtypes)):
                return self._from_design(table.set_axis(coded, axis=1))
            if len(names) == len(self.columns):
                return self._from_levels(table.set_axis(self.columns, axis=1))
        raise ValueError(
            f"The new covariates have the columns {show_some(table.columns, 8)}, and the model's "
            f"had {show_some(self.columns, 8)}. Give a DataFrame with the model's columns."
        )

    def _from_levels(self, table: pd.DataFrame) -> pd.DataFrame:
        for name, column in table.items():
            if name not in self.levels and column.to_numpy().dtype.kind in "OUS":
                raise ValueError(
                    f"The covariate {show(name)} was a number when the model was built, and is now "
                    f"{show(column.iloc[0])}. Give numbers."
                )
            if name in self.levels and not (known := column.isin(self.levels[name])).all():
                raise ValueError(
                    f"The covariate {show(name)} has the level {show(column[~known].iloc[0])}, "
                    f"which the model has no effect for. Use {show_some(self.levels[name], 8)}."
                )
        return self._dummies(table)

    def _from_design(self, design: pd.DataFrame) -> pd.DataFrame:
        indicators = design.iloc[:, len(self.columns) - len(self.levels) :].astype(float)
        if (wrong := ~indicators.isin([0.0, 1.0]).all()).any():
            raise ValueError(
                f"The new covariates were read as the model's design, whose column "
                f"{show(wrong.idxmax())} must be 0 or 1. Give a DataFrame with the columns "
                f"{show_some(self.columns, 8)}, to the builder's model or to model.copy() of it."
            )
        return design.astype(float)


class Design(NamedTuple):
    """The covariates as numbers, and how they became those."""

    table: pd.DataFrame
    coding: Coding


def read_covariates(covariates: ArrayLike, persons: pd.Index, groups: Grouping | None) -> Design:
    """Check a builder's covariates, and code them."""
    check_order(covariates, persons, "covariates")
    table = _as_table(covariates)
    if len(table) != len(persons) or not table.shape[1]:
        raise ValueError(
            f"covariates has shape {table.shape}, but there are {len(persons)} persons. "
            "Give a row for each person and at least one column."
        )
    _check_finite(table, persons)
    constant = table.columns[(table == table.iloc[0]).all().to_numpy()]
    if len(constant):
        raise ValueError(
            f"The covariate {show(constant[0])} is constant. Leave it out, because the model needs "
            "no intercept: mean ability is fixed at 0, or with anchors is the variable mu. To "
            "score these persons by an earlier fit, give their data to its model with pm.set_data."
        )
    levels = {}
    for name, column in table.items():
        if column.dtype.kind == "O":
            # A level that nobody has can be no reference, and has no effect to estimate.
            levels[name] = pd.Categorical(column).remove_unused_categories().categories
            warn_of_lookalikes(levels[name], show(name))
    coding = Coding(table.columns, levels)
    design = coding.apply(table)
    _check_rank(design, groups)
    return Design(design, coding)


def _as_table(covariates: ArrayLike) -> pd.DataFrame:
    plain = covariates.to_pandas() if hasattr(covariates, "to_pandas") else covariates
    table = pd.DataFrame(plain).infer_objects()
    if not table.columns.is_unique:
        repeated = table.columns[table.columns.duplicated()]
        raise ValueError(f"Two covariates are named {show(repeated[0])}. Rename one.")
    return table


def _check_finite(table: pd.DataFrame, persons: pd.Index) -> None:
    unusable = (table.isna() | table.isin([np.inf, -np.inf])).to_numpy()
    if unusable.any():
        row, column = np.argwhere(unusable)[0]
        raise ValueError(
            f"The covariate {show(table.columns[column])} is {table.iat[row, column]} for person "
            f"{show(persons[row])}. Fill it in, or leave that person out of both tables."
        )


def _collinear(design: pd.DataFrame, means: pd.Series | pd.DataFrame) -> pd.Index:
    """Return columns of which a combination does not vary about the means, if there are any."""
    scores = ((design - means) / design.std(ddof=0)).to_numpy()
    values, vectors = np.linalg.eigh(scores.T @ scores / len(design))
    return design.columns[(np.abs(vectors[:, 0]) > 1e-4) & (values[0] < _SINGULAR)]


def _check_rank(design: pd.DataFrame, groups: Grouping | None) -> None:
    if len(tied := _collinear(design, design.mean())):
        raise ValueError(
            f"One of the covariates {show_some(tied, 8)} follows from the others and a constant, "
            "so no data can tell their effects apart. Leave one out; for groups, give one column "
            "of labels, or drop the first dummy."
        )
    if groups and len(tied := _collinear(design, design.groupby(groups.codes).transform("mean"))):
        raise ValueError(
            f"The covariates {show_some(tied)} do not vary within groups, whose own means already "
            "hold their effect. Leave them out; to explain group means, write a hierarchical model "
            "with pmcore.MarginalIRT."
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
