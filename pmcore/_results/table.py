"""An item table as a result that has items, and has seen no persons."""

import numpy as np
import pandas as pd
import xarray as xr

from pmcore._families.items import Items
from pmcore._families.tables.table import ItemTable
from pmcore._results.format import Stored
from pmcore._results.item_group import item_group
from pmcore._results.labels import SAMPLE_DIMS


def from_table(frame: pd.DataFrame) -> Stored:
    """Return a table's items, with abilities that are independent standard normals."""
    table = ItemTable.of(frame)
    items = table.items()
    estimates = Items(items.set, items.values[None, None]).reported(), dict[str, np.ndarray]()
    statistics = item_group(
        items.set, table.frame.index, table.categories, estimates, {}, table.versions
    )
    size, dims = items.set.n_scales, (*SAMPLE_DIMS, "scale", "scale_2")
    ones = xr.Variable(dims[:3], np.ones((1, 1, size)))
    ones = ones if items.set.scales else ones.isel(scale=0)
    population = xr.Dataset({"population_mean": 0 * ones, "population_sd": ones})
    if items.set.scales:
        population["population_correlation"] = dims, np.eye(size)[None, None]
    attrs = {"estimator": "table", "abilities": "marginal", "populations": "one"}
    return Stored(
        {
            "posterior": xr.Dataset(),
            "item_statistics": statistics,
            "abilities": population,
            "optimizer_result": xr.Dataset(attrs=attrs),
        }
    )
