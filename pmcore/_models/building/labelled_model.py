"""The builders' model, whose ``set_data`` sees labels before PyMC strips them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pmcore._data.grouping import read_grouping
from pmcore._data.labels import is_numbering
from pmcore._data.order import check_order
from pmcore._models.labels import labels_of
from pmcore._ops.replacing import ResponsesData


class LabelledModel(pm.Model):
    """A ``pm.Model`` whose responses can be replaced by anything that `as_responses` takes."""

    person_data: pd.DataFrame | None = None

    def set_data(self, name: str, values: Any, coords: dict[str, Any] | None = None) -> None:
        """Replace data. New responses bring their persons' labels, and match items by name."""
        data, dims, coords = self[name], self.named_vars_to_dims.get(name, ()), coords or {}
        if not isinstance(data, ResponsesData):
            for dim, labels in zip(dims, getattr(values, "axes", ()), strict=False):
                known = pd.Index(coords[dim]) if dim in coords else labels_of(self, dim)
                check_order(labels, known, f"The new {name!r}", f"model's {dim} labels")
            if name == "groups" and "group" in self.coords:
                values = _group_numbers(values, labels_of(self, "group"))
            super().set_data(name, values, coords)
            return
        person, item = dims
        reader = data.tag.reader
        if item in coords:
            reader = replace(reader, items=pd.Index(coords[item]))
        responses = reader.read(values)
        persons, old = responses.persons, labels_of(self, person)
        if person in coords:
            given = pd.Index(coords[person])
            if len(given) != len(persons):
                raise ValueError(
                    f"coords has {len(given)} labels for {person!r}, and the new responses have "
                    f"{len(persons)} rows. Give one a row, or leave them out."
                )
            if not is_numbering(persons):
                check_order(given, persons, f"coords[{person!r}]")
            persons = given
        elif is_numbering(persons) and len(persons) == len(old):
            persons = old
        elif others := self._by_person(person, but=data):
            check_order(old, persons, f"The model's {others[0]!r}", "new responses")
        data.hold(responses)
        data.tag.reader, self.person_data = reader, responses.person_data
        for dim, labels in ((person, persons), (item, reader.items)):
            unnamed = self.coords[dim] is None and is_numbering(labels)
            self.set_dim(dim, len(labels), None if unnamed else labels.tolist())

    def _by_person(self, person: str, but: Any) -> list[str]:
        names = (data.name for data in self.data_vars if data is not but)
        return [name for name in names if person in self.named_vars_to_dims.get(name, ())]


def _group_numbers(labels: Any, known: pd.Index) -> np.ndarray:
    persons = labels.index if isinstance(labels, pd.Series) else pd.RangeIndex(len(labels))
    return read_grouping(labels, persons, "groups", known).codes
