"""The builders' model, whose ``set_data`` sees labels before PyMC strips them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike

from pmcore._data.grouping import person_column
from pmcore._data.labels import is_numbering
from pmcore._data.order import check_order
from pmcore._models.building.labelled_data import LabelledData
from pmcore._models.labels import labels_of
from pmcore._ops.replacing import Reader, in_memory

Coords = Mapping[str, Sequence[object]]


class LabelledModel(pm.Model):
    """A ``pm.Model`` whose data can be replaced by anything that its builder takes."""

    reader: Reader
    person_data: pd.DataFrame | None = None

    def copy(self) -> "LabelledModel":
        """Return a copy that also sees labels. PyMC's own is a plain model."""
        copied = super().copy()
        copied.__class__ = LabelledModel
        copied.reader, copied.person_data = self.reader, self.person_data
        for data in copied.data_vars:
            if isinstance(data, LabelledData):
                data.sees_labels = True
        return copied

    def set_data(self, name: str, values: ArrayLike, coords: Coords | None = None) -> None:
        """Replace data. New responses bring their persons' labels, and match items by name."""
        data, dims, coords = self[name], self.named_vars_to_dims.get(name, ()), coords or {}
        if not isinstance(data, LabelledData):
            self._check_order(name, values, dims, coords)
            super().set_data(name, values, dict(coords))
        elif name == "responses":
            self._set_responses(values, coords)
        else:
            values = person_column(values, name, self.person_data)
            self._check_order(name, values, ("person",), coords)
            coded = np.asarray(data.tag.coder.code(values))
            if "person" in coords or len(coded) != len(labels_of(self, "person")):
                self.set_dim("person", len(coded), coords.get("person"))
            data.store(coded)

    def _check_order(
        self, name: str, values: ArrayLike, dims: Sequence[str], coords: Coords
    ) -> None:
        for dim, labels in zip(dims, getattr(values, "axes", ()), strict=False):
            known = pd.Index(coords[dim]) if dim in coords else labels_of(self, dim)
            check_order(labels, known, f"The new {name!r}", f"model's {dim} labels")

    def _set_responses(self, values: ArrayLike, coords: Coords) -> None:
        items = pd.Index(coords["item"]) if "item" in coords else self.reader.items
        assert items is not None
        reader = replace(self.reader, items=items)
        responses = reader.read(values)
        persons, old = responses.persons, labels_of(self, "person")
        if "person" in coords:
            given = pd.Index(coords["person"])
            if len(given) != len(persons):
                raise ValueError(
                    f"coords has {len(given)} labels for 'person', and the new responses have "
                    f"{len(persons)} rows. Give one for each row, or leave them out."
                )
            if not is_numbering(persons):
                check_order(given, persons, "coords['person']")
            persons = given
        elif is_numbering(persons) and len(persons) == len(old):
            persons = old
        elif others := self._other_person_data():
            check_order(old, persons, f"The model's {others[0]!r}", "new responses")
        self["responses"].store(in_memory(responses))
        self.reader, self.person_data = reader, responses.person_data
        for dim, labels in (("person", persons), ("item", items)):
            unnamed = self.coords[dim] is None and is_numbering(labels)
            self.set_dim(dim, len(labels), None if unnamed else labels.tolist())

    def _other_person_data(self) -> list[str]:
        names = (data.name for data in self.data_vars if data.name != "responses")
        return [name for name in names if "person" in self.named_vars_to_dims.get(name, ())]
