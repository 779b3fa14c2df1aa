"""Item parameters from another package or a published bank, as pmcore's item table."""

import json
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache, partial
from numbers import Real
from pathlib import Path
from typing import Literal, get_args

import numpy as np
import pandas as pd

from pmcore._data.cells import meaning, show_some
from pmcore._data.files.formats import FileOptions
from pmcore._data.files.header import Header
from pmcore._data.labels import is_numbering
from pmcore._families.base import Family
from pmcore._families.items import Items
from pmcore._families.names import NAMES, for_items, one_family, table_name
from pmcore._families.tables import mirt, tam, textbook
from pmcore._families.tables.descriptions import read_categories, read_versions
from pmcore._families.tables.files import from_mapping, read_file
from pmcore._families.tables.frames import (
    ROUNDING,
    advice,
    given,
    labelled,
    numbers,
    put,
    refuse,
)
from pmcore._families.tables.table import ItemTable, names_of, signed, stated_families
from pmcore._families.tables.values import DESCRIPTIONS, named_columns, read_values

Layout = Literal["mirt", "mirt_irt", "tam", "py-irt", "difficulty", "pmcore"]
# Columns of text that may say how a curve is meant.
_BEARING = ("link", "metric", "revers", "keyed", "keying", "direction")
# What a table's last rows are called if they summarise the others.
_NO_ITEM = r"|total|mean|average|(p\.)?s\.?d\.?"
# What published banks call the families, in a column of one of these names.
_MODEL_COLUMNS = ("family", "model", "itemtype", "item model", "irt model")
_MODELS = {
    **{name: name for name in NAMES},
    **dict.fromkeys(("gr", "grm"), "graded"),
    **dict.fromkeys(("pc", "pcm", "gpc", "gpcm"), "partial_credit"),
    **{"rsm": "rating_scale", "nrm": "nominal", "rasch": "1pl"},
}


def read_items(
    source: str | os.PathLike[str] | pd.DataFrame | Mapping,
    layout: Layout,
    *,
    family: str | Family | Sequence | Mapping | None = None,
    categories: Sequence | Mapping | None = None,
    D: float = 1.0,
    sep: str | None = None,
    header: Header = "infer",
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Convert item parameters into a table for `score`, `predict` and ``anchors=``.

    Parameters
    ----------
    source : path, DataFrame or dict
        A row for each item, in delimited text or a workbook, or py-irt's JSON. The labels are in a
        column ``item``, in the index, or in a first column of text. Other text is left out, as
        are standard errors, but a column of numbers that is not understood is refused.
    layout : {"mirt", "mirt_irt", "tam", "py-irt", "difficulty", "pmcore"}
        What the columns mean.

        - "mirt": R mirt's ``coef(fit, simplify=TRUE)``, with the logit ``a1 theta + d``.
        - "mirt_irt": the same with ``IRTpars=TRUE``.
        - "tam": R TAM's ``$item`` or ``$item_irt``, or the ``$xsi`` of a Rasch model.
        - "py-irt": its ``best_parameters.json``, or columns ``disc``, ``diff`` and ``lambdas``.
        - "difficulty": the textbook's ``D a (theta - b)``, with guessing ``c`` and an upper
          asymptote ``d``. Ordered items have ``b1``, ``b2`` and so on; or ``b`` with steps, which
          are subtracted from it if called ``d1``, ``d2``, and added if called ``tau1``, ``tau2``.
        - "pmcore": the columns of `item_table`, with the logit ``a theta - b``.
    family : str, Family, list or dict, optional
        As for `irt_model`, and "graded probit" or the like for the normal curve. It is needed
        where the layout does not tell graded items from those of partial credit.
    categories : sequence or dict, optional
        The codes or labels of the answers, lowest first, if they do not count from 0: for all the
        items that have so many, or by item label.
    D : float, default 1
        The constant of the layout "difficulty": 1.7 for a bank in the normal metric.
    sep, header, encoding, sheet : optional
        As for `read_responses`.

    Returns
    -------
    pandas.DataFrame
        One row per item, with ``family``, pmcore's parameters and ``difficulty``, as in
        `item_table`. It can be saved as CSV and used again as it is.

    Examples
    --------
    >>> read_items({"item": ["q1"], "a": [2.0], "b": [0.5]}, "difficulty").loc["q1"].to_dict()
    {'family': '2pl', 'a': 2.0, 'b': 1.0, 'difficulty': 0.5}
    """
    if layout not in get_args(Layout):
        raise ValueError(f"layout is {layout!r}. Choose among {', '.join(get_args(Layout))}.")
    if not (isinstance(D, Real) and 0 < D < np.inf) or (D != 1 and layout != "difficulty"):
        raise ValueError(f'D is {D!r}. It must be positive, and only "difficulty" takes it.')
    frame, versions = read_versions(
        _frame(source, layout, FileOptions(sep, header, encoding, sheet))
    )
    if layout == "tam" and "xsi" in frame:
        frame = tam.by_item(frame, is_confirmed=family is not None)
    stated = _families(frame, family)
    implied = _translate(frame, layout, names_of(stated), D)
    _share_steps(frame, np.where(names_of(stated) == "", implied, names_of(stated)))
    is_logistic, unsure = layout not in ("difficulty", "pmcore"), np.zeros(len(frame), bool)
    table = ItemTable(frame, stated, implied, is_logistic, unsure, versions)
    itemset = table.itemset
    if conflict := table.conflict(itemset):
        raise ValueError(f"{conflict}. Leave family= out, or give each item its own.")
    items = Items(itemset, read_values(frame, itemset, np.full(itemset.n_values, np.nan)))
    families = [repr(entry) for entry in itemset.families]
    columns: dict[str, object] = {"family": list(map(cache(table_name), families))}
    codes = _categories(table, categories)
    if any(entry != tuple(range(len(entry))) for entry in codes):
        columns["categories"] = [json.dumps(entry, ensure_ascii=False) for entry in codes]
    if itemset.scales and not itemset.has_slope_vectors:
        columns["scale"] = frame["scale"]
    if versions:
        columns["group"] = frame["group"]
    for name, values in items.reported().items():
        columns |= {
            k: entry
            for k, entry in named_columns(itemset, name, values).items()
            if given(entry).any()
        }
    return signed(pd.DataFrame(columns, frame.index.rename("item")), families)


def _frame(source: object, layout: str, options: FileOptions) -> pd.DataFrame:
    """Return the source by item, without the columns of text that describe the items' content."""
    if isinstance(source, str | os.PathLike):
        source = read_file(Path(source).expanduser(), options)
    elif options != FileOptions():
        raise TypeError("sep=, header=, encoding= and sheet= apply to files. Leave them out.")
    source = from_mapping(source) if isinstance(source, Mapping) else source
    if not isinstance(source, pd.DataFrame):
        raise TypeError(f"source is a {type(source).__name__}. Give a path or a DataFrame.")
    frame = labelled(source)
    if layout != "pmcore":  # A user's family may have capitals in its parameters' names.
        frame = labelled(frame.rename(columns=str.lower))
    if models := [name for name in frame if name.lower() in _MODEL_COLUMNS]:
        names = frame.pop(models[0])
        frame["family"] = [_MODELS.get(str(meaning(name)), name) for name in names]
    others = frame.columns.difference([*DESCRIPTIONS, "flags", "irt_model"], sort=False)
    if frame.index.name is None and is_numbering(frame.index) and len(others):
        labels = frame[others[0]]
        if labels.is_unique and all(isinstance(meaning(label), str) for label in labels):
            frame = labelled(frame.set_index(others[0]))
    refuse(
        frame,
        (frame.index.isna() | frame.index.astype(str).str.fullmatch(_NO_ITEM, case=False))
        & (layout != "pmcore"),
        "seems to be no item, but a row of units or of summaries. Drop it, or label it otherwise.",
    )
    texts = [k for k in frame.columns.intersection(others) if _is_text(frame[k])]
    if bearing := [k for k in texts if k.lower().startswith(_BEARING)]:
        raise ValueError(
            f"The item table's column {bearing[0]!r} may bear on the curves, and is not read. Drop "
            'it. Give a normal curve as in family="2pl probit", and a reverse-keyed item\'s codes '
            'as in categories={"q1": [3, 2, 1]}.'
        )
    return frame.drop(columns=texts)


def _is_text(column: pd.Series) -> bool:
    """Tell words from numbers, even if those have remarks, as in "0.25 (fixed)"."""
    cells = column[column.map(meaning).notna()].astype(str)
    return len(cells) > 0 and not cells.str.match(r"\W*\d").any()


def _families(frame: pd.DataFrame, family: object) -> list[Family | None]:
    """Return the family that the argument or else the table names for each item."""
    stated = stated_families(frame, frame.attrs.get("family"))
    if family is None:
        return stated
    each = for_items(family, "family", frame.index)
    named = (
        entry.split(maxsplit=1) if isinstance(entry, str) and entry else [entry] for entry in each
    )
    chosen: list[Family | None] = [one_family(*entry) for entry in named]
    chosen *= len(frame) // len(chosen)
    refuse(
        frame,
        np.array([entry not in (None, other) for entry, other in zip(stated, chosen, strict=True)]),
        "has another family in the table than in family=. Leave that argument out.",
    )
    return chosen


def _translate(frame: pd.DataFrame, layout: str, family: np.ndarray, constant: float) -> np.ndarray:
    """Rewrite the frame's columns as pmcore's, and return the families that they imply."""
    if layout == "pmcore":
        textbook.from_synonyms(frame)
        return np.full(len(frame), "")
    if layout == "mirt" and frame.columns.str.fullmatch(r"(items\.)?(a|b|b_\d+)").any():
        raise ValueError(f"mirt's default table has a1 and d, and no a or b. {advice(frame)}")
    translations: dict[str, Callable[[pd.DataFrame, np.ndarray], np.ndarray]] = {
        "mirt": mirt.from_mirt,
        "mirt_irt": mirt.from_mirt_irt,
        "tam": tam.from_tam,
        "py-irt": textbook.from_py_irt,
        "difficulty": partial(textbook.from_textbook, constant=constant),
    }
    return translations[layout](frame, family)


def _share_steps(frame: pd.DataFrame, family: np.ndarray) -> None:
    """Split the steps of rating scale items into each item's mean and what all have in common."""
    rows = (family == "rating_scale") & ~given(numbers(frame, "tau_1")) & ("tau" not in frame)
    columns = frame.columns[frame.columns.str.fullmatch(r"b(_\d+)?")]
    steps = frame.loc[rows, columns].dropna(axis=1, how="all")
    if steps.empty:
        return
    values = np.column_stack([numbers(steps, name) for name in steps])
    b = values.mean(axis=1)
    tau = np.median(values - b[:, None], axis=0)
    refuse(
        steps,
        ~(np.abs(values - b[:, None] - tau) <= ROUNDING),
        "has other steps than the rest of the rating scale. Give these items the family "
        '"partial_credit".',
    )
    frame[columns] = frame[columns].mask(np.repeat(rows[:, None], len(columns), axis=1))
    whole = np.full(len(frame), np.nan)
    whole[rows] = b
    put(frame, "b", whole)
    put(frame, "tau", np.where(rows[:, None], tau, np.nan))


def _categories(table: ItemTable, categories: object) -> list[tuple]:
    """Return each item's codes: those of the argument where it applies, or else the table's."""
    codes, labels = table.categories, table.frame.index
    if categories is None:
        return codes
    counts = table.itemset.n_categories
    by_item: dict[Hashable, object]
    if isinstance(categories, Mapping):
        by_item = {str(item): given for item, given in categories.items()}
        if unknown := [item for item in by_item if item not in labels.astype(str)]:
            raise ValueError(f"categories names {show_some(unknown)}, which the table lacks.")
    else:
        # Right/wrong items beside ordered ones keep their 0 and 1.
        by_item = dict.fromkeys(labels[(counts > 2) | (counts == 2).all()].astype(str), categories)
    for i, item in enumerate(labels):
        given = read_categories(item, by_item.get(str(item))) or codes[i]
        if (len(given) if isinstance(given, tuple) else given) != counts[i]:
            raise ValueError(
                f"The item {item!r} has {counts[i]} categories, and categories= gives it {given}. "
                "Give each item its own codes, in a dict by label."
            )
        codes[i] = given if isinstance(given, tuple) else codes[i]
    return codes
