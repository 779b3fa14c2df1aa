"""The parts of a PyMC model that pmcore works on."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable

from pmcore._data.responses import Responses
from pmcore._data.stores import Store
from pmcore._families.itemset import ItemSet
from pmcore._families.versions import Versions
from pmcore._ops.graphs import depends_on
from pmcore._passes.run import PerPerson
from pmcore._persons.grid import JointPrior


@dataclass(frozen=True, eq=False)
class Structure:
    """An IRT likelihood, and what feeds it.

    ``responses`` and ``test`` are as the model has them, with the dimensions ``dims``. If there are
    ``versions``, then `store`, `itemset` and `labels` have a column for each, and ``group`` says
    which each person answers. ``items`` is the flat values of those columns, and ``theta`` a joint
    model's free abilities. Unless ``answered``, the responses are empty. Several variables are
    ``parts`` of one structure, whose ``rv`` is the first.
    """

    model: pm.Model
    rv: TensorVariable
    responses: Responses
    test: ItemSet
    dims: tuple[str, ...]
    items: TensorVariable
    mu: TensorVariable
    sigma: TensorVariable
    weights: PerPerson
    marginal: bool
    theta: TensorVariable | None = None
    prior: JointPrior = field(default_factory=JointPrior)
    answered: bool = True
    versions: Versions | None = None
    group: Any = 0
    parts: tuple["Structure", ...] = ()

    @cached_property
    def store(self) -> Store:
        """The answers, in the columns of `itemset`."""
        own = self.responses._store
        return self.versions.store(own, self.group) if self.versions else own

    @property
    def itemset(self) -> ItemSet:
        """Which items there are."""
        return self.versions.itemset(self.test) if self.versions else self.test

    @property
    def categories(self) -> Sequence[tuple[Any, ...]]:
        """Each item's codes or labels."""
        own = self.responses.categories
        return [own[item] for item in self.versions.item] if self.versions else own

    @cached_property
    def labels(self) -> dict[str, pd.Index]:
        """The labels of the persons and of the items."""
        items = self.responses.items
        items = self.versions.labels(items) if self.versions else items
        return {"person": self.responses.persons, "item": items}

    @property
    def hidden(self) -> list[TensorVariable]:
        """The responses and the abilities, which pmcore handles person by person."""
        own = ((part.rv, part.theta) for part in self.parts or [self])
        return [variable for pair in own for variable in pair if variable is not None]

    @property
    def parameters(self) -> list[TensorVariable]:
        """The free variables but for the abilities."""
        return [rv for rv in self.model.free_RVs if rv not in self.hidden]

    @property
    def other_observed(self) -> list[TensorVariable]:
        """The likelihood terms beside ours."""
        return [rv for rv in self.model.observed_RVs if rv not in self.hidden]

    @cached_property
    def deterministics(self) -> list[TensorVariable]:
        """The deterministics that need neither responses nor abilities that are integrated out."""
        unknown = self.hidden if self.marginal else [self.rv]
        return [v for v in self.model.deterministics if not depends_on([v], unknown)]

    @property
    def populations_differ(self) -> bool:
        """Whether mu or sigma has a value for each person."""
        return is_by_person(self.mu) or is_by_person(self.sigma)

    def has_person_dim(self, variable: TensorVariable) -> bool:
        """Tell whether a named variable has the persons' dimension."""
        dims = self.model.named_vars_to_dims.get(variable.name, ())
        return any(part.dims[0] in dims for part in self.parts or [self])

    def is_per_person(self, variable: TensorVariable) -> bool:
        """Tell whether a named variable has the person dimension or uses the abilities."""
        if self.parts:
            return any(part.is_per_person(variable) for part in self.parts)
        if self.has_person_dim(variable):
            return True
        if variable in (self.mu, self.sigma) and is_by_person(variable):
            return True
        return self.theta is not None and bool(depends_on([variable], [self.theta]))


def is_by_person(variable: TensorVariable) -> bool:
    """Tell whether mu, sigma or the like has a row a person. On several scales it may have one."""
    return bool(variable.ndim) and not (variable.ndim == 2 and variable.type.broadcastable[0])
