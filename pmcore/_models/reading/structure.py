"""The parts of a PyMC model that pmcore works on."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmcore._data.responses import Responses
from pmcore._data.stores import Store
from pmcore._families.itemset import ItemSet
from pmcore._families.versions import Versions
from pmcore._models.labels import first_dim
from pmcore._models.reading.lifting import Input, Select
from pmcore._models.reading.terms import Observation
from pmcore._ops.arguments import is_fixed, known_shape
from pmcore._ops.graphs import depends_on, take_rows, value_of
from pmcore._passes.run import PerPerson
from pmcore._persons.grid import JointPrior
from pmcore._persons.latent import Latent, Terms
from pmcore._persons.population import Population, normal


class Latents(NamedTuple):
    """The variables that are integrated out, with their ``values`` at persons' ``point``.

    Each has some of the point's ``columns``. Unless they make a plain normal population, whose
    point is the ability, ``terms`` of the ``inputs`` give their density.
    """

    point: TensorVariable
    columns: tuple[TensorVariable, ...]
    values: dict[TensorVariable, TensorVariable]
    terms: Terms | None = None
    inputs: tuple[Input, ...] = ()


@dataclass(frozen=True, eq=False)
class Structure:
    """An IRT likelihood, and what feeds it.

    ``responses`` and ``test`` are as the model has them, with the dimensions ``dims``. If there are
    ``versions``, then `store`, `itemset` and `labels` have a column for each, and ``group`` says
    which each person answers. ``items`` is the flat values of those columns, and ``theta`` a joint
    model's free abilities. Unless ``answered``, the responses are empty. Several variables are
    ``parts`` of one structure, whose ``rv`` is the first, or lie ``beside`` it if they are of the
    same persons. ``taken`` is the variables and potentials that its ``latents`` stand for, and
    ``observations`` those among them that were observed.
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
    beside: tuple[TensorVariable, ...] = ()
    latents: Latents | None = None
    taken: tuple[TensorVariable, ...] = ()
    observations: tuple[Observation, ...] = ()

    @cached_property
    def store(self) -> Store:
        """The answers, in the columns of `itemset`."""
        given = self.responses._store
        return self.versions.store(given, self.group) if self.versions else given

    @property
    def itemset(self) -> ItemSet:
        """Which items there are."""
        return self.versions.itemset(self.test) if self.versions else self.test

    @property
    def categories(self) -> Sequence[tuple[Any, ...]]:
        """Each item's codes or labels."""
        given = self.responses.categories
        return [given[item] for item in self.versions.item] if self.versions else given

    @cached_property
    def labels(self) -> dict[str, pd.Index]:
        """The labels of the persons and of the items."""
        items = self.responses.items
        items = self.versions.labels(items) if self.versions else items
        return {"person": self.responses.persons, "item": items}

    @property
    def observed(self) -> dict[TensorVariable, TensorVariable]:
        """The data of each of the model's observed variables."""
        return {rv: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}

    @property
    def terms(self) -> Terms | None:
        """The persons' own terms, unless their population is plainly normal."""
        return self.latents.terms if self.latents else None

    @property
    def population_graphs(self) -> list[TensorVariable]:
        """The graphs of the population's parameters, for all persons."""
        if self.latents and self.terms:
            return [each.graph for each in self.latents.inputs]
        return [self.mu, self.sigma]

    def population_on(self, select: Select) -> list[TensorVariable]:
        """Return those graphs for the persons whom ``select`` takes from a first axis."""
        free = self.model.free_RVs
        if self.latents and self.terms:
            return [each.on(select, free) for each in self.latents.inputs]

        def unless_single(values: TensorVariable) -> TensorVariable:
            is_single = known_shape(values)[0] == 1
            return pt.specify_broadcastable(values, 0) if is_single else select(values)

        return [take_rows(graph, unless_single, free) for graph in self.population_graphs]

    def population(self, parameters: Sequence[np.ndarray], level: int) -> Population:
        """Return the population at the values of those graphs; ``level`` is that of its rule."""
        if self.terms:
            return Latent(self.terms, tuple(parameters), level)
        return normal(*(np.asarray(v.item() if v.size == 1 else v, float)[()] for v in parameters))

    def data_by_person(self) -> list[np.ndarray]:
        """Return the outcomes and covariates of the terms that have a row for each person."""
        found = [each.value for each in self.person_terms]

        def note(variable: TensorVariable) -> TensorVariable:
            found.append(variable)
            return variable

        if self.terms:
            self.population_on(note)
        return [value_of(each) for each in dict.fromkeys(found) if is_fixed(each)]

    @property
    def responses_rvs(self) -> list[TensorVariable]:
        """The IRT variables."""
        return [rv for part in self.parts or [self] for rv in (part.rv, *part.beside)]

    @cached_property
    def person_terms(self) -> list[Observation]:
        """The observed variables that have a row for each person, and do not involve ability."""
        (n, m), found = self.store.shape, []
        for rv in () if self.parts else self.model.observed_RVs:
            if rv not in (*self.responses_rvs, *self.taken):
                each = Observation.of(self.model, rv)
                dim = first_dim(self.model, each.name)
                unnamed = dim is None and n != m and known_shape(each.value)[:1] == (n,)
                has_rows = each.value.ndim > each.rv.owner.op.ndim_supp
                if has_rows and (dim == self.dims[0] or unnamed):
                    found.append(each)
        return found

    @cached_property
    def hidden(self) -> list[TensorVariable]:
        """The responses, the abilities and their terms, which pmcore handles person by person."""
        of_parts = [v for part in self.parts or [self] for v in (part.theta, *part.taken)]
        missing = [v for each in self.person_terms for v in each.variables[1:]]
        return [*self.responses_rvs, *(v for v in of_parts if v is not None), *missing]

    @property
    def parameters(self) -> list[TensorVariable]:
        """The free variables but for the abilities."""
        return [rv for rv in self.model.free_RVs if rv not in self.hidden]

    @property
    def potentials(self) -> list[TensorVariable]:
        """The potentials that do not involve ability."""
        return [each for each in self.model.potentials if each not in self.hidden]

    @property
    def other_observed(self) -> list[TensorVariable]:
        """The likelihood terms beside ours."""
        return [rv for rv in self.model.observed_RVs if rv not in self.hidden]

    @cached_property
    def deterministics(self) -> list[TensorVariable]:
        """The deterministics that need neither responses nor abilities that are integrated out."""
        unknown = [v for v in self.hidden if self.marginal or v is not self.theta]
        return [v for v in self.model.deterministics if not depends_on([v], unknown)]

    @property
    def populations_differ(self) -> bool:
        """Whether the prior of ability has a value for each person."""
        if self.latents and self.terms:
            return any(each.by_row for each in self.latents.inputs[: self.terms.n_prior_inputs])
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
        return bool(depends_on([variable], [v for v in (self.theta, *self.taken) if v is not None]))


def is_by_person(variable: TensorVariable) -> bool:
    """Tell whether mu, sigma or the like has a row a person. On several scales it may have one."""
    return bool(variable.ndim) and not (variable.ndim == 2 and variable.type.broadcastable[0])
