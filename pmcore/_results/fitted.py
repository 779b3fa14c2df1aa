"""Any sampler's or optimiser's result, read through a model of the same or of other persons."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from pmcore._compat import Result, groups_of, make_result
from pmcore._data.cells import meaning, show, show_some
from pmcore._data.matching import warn_of_positions
from pmcore._data.stores import MemoryStore, Store, densify
from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet
from pmcore._guards import warn
from pmcore._models.building.flexible import SHAPE
from pmcore._models.building.metric import LEARNED
from pmcore._models.labels import labels_of
from pmcore._models.reading.read import as_written, read_any, read_model
from pmcore._models.reading.structure import Structure
from pmcore._ops.arguments import known_shape
from pmcore._ops.graphs import depends_on, freeze, interpret, substitute
from pmcore._passes.summary import fingerprints
from pmcore._persons.latent import USUAL_LEVEL, with_shape
from pmcore._persons.population import MultiNormal, Normal, Population
from pmcore._results.format import Stored, is_ours, pack
from pmcore._results.item_group import StoredItems
from pmcore._results.labels import SAMPLE_DIMS, storable
from pmcore._results.rotation.frame import MATRIX, turned

# Means of so many draws are right to 0.03 and to 0.07 posterior SDs.
_APPROXIMATION_DRAWS, _AVERAGED_DRAWS = 1000, 200
# In SDs: more than the quadrature of a population that is not normal is off by.
_SAME_POPULATION = 0.02
_REMEDY = "Give the model that was fitted, or the same model of other persons."

# Abilities that are not integrated out stand for the population's mean.
Draw = tuple[Items, Population]


@dataclass(frozen=True, eq=False)
class Fitted:
    """A result's ``groups`` and a model. Draws are numbered through all chains, from 0.

    ``stored`` is the result if it is pmcore's own. ``same_persons`` is False where the model's
    responses are known not to be those that were fitted.
    """

    structure: Structure
    groups: dict[str, xr.Dataset]
    stored: Stored | None = None
    same_persons: bool = True

    @classmethod
    def of(cls, fit: object, model: pm.Model | None) -> "Fitted":
        """Read a result, and refuse a model that it cannot be of."""
        structure = read_any(model)
        if not is_ours(fit):
            groups = groups_in(fit)
            return cls(structure, groups, None, _may_be_same(structure, groups))
        stored = Stored.of(fit)
        same = structure.answered and stored.has_data(fingerprints(structure.store))
        fitted = cls(structure, stored.groups, stored, same)
        fitted._check_items(stored)
        if "unrotated" in stored.groups:
            fitted = replace(fitted, structure=_with_scales_of(stored, structure))
        fitted._check_groups()
        of_persons = {"mu", "sigma", "beta", "dif_b", SHAPE} & {*fitted.posterior}
        if lacking := of_persons - {*structure.model.named_vars}:
            warn(
                f"fit has {show_some(sorted(lacking))}, which the model lacks, so the model's "
                "persons get another population. Build it with the fit's groups, covariates, "
                "anchors and population."
            )
        if structure.itemset.size and "unrotated" not in stored.groups:
            fitted._check_fixed_items(stored)
            if not lacking:
                fitted._check_fixed_population(stored)
        return fitted

    @cached_property
    def item_positions(self) -> np.ndarray:
        """Where the model's items are among those of a pmcore result."""
        assert self.stored is not None
        ours, theirs = self.structure.labels["item"], self.stored.items.labels
        return self._positions(ours, theirs, self.structure.dims[1])

    def _check_items(self, stored: Stored) -> None:
        items = StoredItems(stored.statistics.isel(item=self.item_positions))
        if not items.has_shape_of(self.structure.itemset):
            raise ValueError(
                "fit is of another model: the items differ in their families, scales or numbers of "
                f"categories. {_REMEDY} If those use fewer categories, declare all with "
                "pmcore.as_responses(categories=)."
            )
        answers, known, recoded = self.structure.responses, items.categories, []
        for item, ours, row in zip(
            answers.items, answers.categories, items.first_versions, strict=True
        ):
            if ours == (theirs := known[row]) or _meanings(ours) == _meanings(theirs):
                continue
            found = (
                f"The item {show(item)} has the categories {list(ours)} in the model, and "
                f"{list(theirs)} in the fit"
            )
            if {*_meanings(ours)} == {*_meanings(theirs)}:
                raise ValueError(
                    f"{found}. Read the model's answers in the fit's order, with "
                    "pmcore.as_responses(answers, categories=...)."
                )
            recoded.append(found)
        if recoded and self.structure.answered and not self.same_persons:
            warn(
                f"{recoded[0]}, so they are matched by position ({len(recoded):,} item(s) differ "
                "so). Unless that is meant, code the answers as the fitted ones were, and declare "
                "all categories with pmcore.as_responses(answers, categories=...)."
            )

    def _check_fixed_items(self, stored: Stored) -> None:
        """Warn if the model has other values where the fit's items were fixed."""
        places = stored.items.set.subset(self.item_positions)[1]
        if (other := stored.items.errors[places] == 0).any():
            (ours,), theirs = self.evaluator([self.structure.items])(0), stored.items.draws()[0]
            other &= ~np.isclose(ours, theirs[places], rtol=1e-4, atol=1e-4)
        if other.any():
            labels = self.structure.labels["item"][self.structure.itemset.any_by_item(other)]
            warn(
                f"The items {show_some(labels)} were fixed at other values in the fit than in the "
                "model, whose values are used. Build it with the fit's anchors and priors."
            )

    def _check_fixed_population(self, stored: Stored) -> None:
        """Warn if fit and model have one population each, and differ in what no draw changes."""
        structure, theirs = self.structure, stored.populations.stacked
        both_marginal = stored.marginal and structure.marginal
        if not (both_marginal and stored.has_one_population) or structure.populations_differ:
            return
        if structure.itemset.n_scales != stored.items.set.n_scales:
            return
        inputs = self.evaluator(structure.population_on(lambda v: v[:1]))(0)
        ours = structure.population(inputs, USUAL_LEVEL).pooled(1.0)
        gaps = {"mean": (theirs.mean - ours.mean) / ours.sd, "SD": theirs.sd / ours.sd - 1}
        if isinstance(theirs, MultiNormal) and isinstance(ours, MultiNormal):
            gaps["correlation"] = theirs.correlation - ours.correlation
        if other := [
            name
            for name, gap in gaps.items()
            if np.any((np.ptp(gap, axis=0) < 1e-9) & (np.abs(gap) > _SAME_POPULATION))
        ]:
            warn(
                f"The abilities' {' and '.join(other)} had another fixed value in the fit than in "
                "the model, whose population is used. Unless these persons are known to differ so, "
                "build it with the fit's."
            )

    def _check_groups(self) -> None:
        # The first group's population is fixed, so no free variable bears its label.
        model, theirs = self.structure.model, self.posterior.indexes.get("group")
        if theirs is not None and "group" in model.named_vars_to_dims.get("mu", ()):
            self._positions(labels_of(model, "group"), theirs, "group")

    @property
    def posterior(self) -> xr.Dataset:
        """The draws, or a mode as one draw."""
        return self.groups["posterior"]

    @property
    def unrotated(self) -> xr.Dataset:
        """The draws of the model's own variables, which a rotation sets aside."""
        return self.groups.get("unrotated", self.posterior)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of chains, and of draws in each."""
        return self.posterior.sizes["chain"], self.posterior.sizes["draw"]

    @property
    def size(self) -> int:
        """The number of draws in all."""
        return self.shape[0] * self.shape[1]

    @property
    def is_mode(self) -> bool:
        """Whether the parameters have one value."""
        return not self.stored.is_posterior if self.stored else self.size == 1

    def with_draws(self, draws: int | None) -> "Fitted":
        """Thin every group to at most so many draws per chain, or repeat a mode so often."""
        if draws is None:
            return self
        if self.is_mode:
            same = np.zeros(count(draws, "draws"), int)
            groups = self.groups | {
                name: self.groups[name].isel(draw=same).assign_coords(draw=np.arange(draws))
                for name in self.groups.keys() & {"posterior", "unrotated"}
            }
        else:
            groups = {name: _thinned(g, count(draws, "draws")) for name, g in self.groups.items()}
        return replace(self, groups=groups)

    def with_own_abilities(self) -> "Fitted":
        """Keep the latent variables of a result that has values of them, as PyMC's results do."""
        structure, latents = self.structure, self.structure.latents
        is_single = len(structure.responses_rvs) == 1 and structure.itemset.size
        if self.stored or not (latents and is_single and self.same_persons):
            return self
        if any(rv.name not in self.posterior for rv in latents.values):
            return self
        return replace(self, structure=as_written(structure.model))

    def result(self, groups: dict[str, xr.Dataset]) -> Result:
        """Return a new result with these groups added or replaced."""
        return pack(self.groups | groups) if self.stored else make_result(self.groups | groups, {})

    def answers(self, index: np.ndarray | None) -> Store:
        """Return the responses of some persons, refusing a model that has none."""
        store = self.structure.store
        if not self.structure.answered:
            raise ValueError(
                f"{self.structure.rv.name!r} has no observed answers of the model's "
                f"{store.shape[0]:,} persons. Give them with observed=, pm.observe or pm.set_data."
            )
        return store if index is None else MemoryStore(store.take(index))

    def evaluator(
        self, graphs: Sequence[TensorVariable], extra: Sequence[TensorVariable] = ()
    ) -> Callable[..., list[np.ndarray]]:
        """Return the graphs as a function of a draw's number and of the ``extra`` inputs."""
        used = depends_on(graphs, self.structure.model.free_RVs)
        if absent := [rv.name for rv in used if rv.name not in self.unrotated]:
            raise ValueError(f"fit is of another model: it lacks {absent}. {_REMEDY}")
        values, inputs = [self._values(rv) for rv in used], {rv: rv.type() for rv in used}
        function = interpret([*inputs.values(), *extra], freeze(substitute(graphs, inputs)))
        return lambda k, *more: list(map(np.array, function(*(v[k] for v in values), *more)))

    def parameters(self, index: np.ndarray | None) -> Callable[[int], Draw]:
        """Return a function from a draw's number to the items and these persons' population."""
        structure = self.structure
        graphs = structure.population_on(lambda v: v if index is None else v[index])
        function = self.evaluator([structure.items, *graphs])
        level = int(
            self.groups.get("optimizer_result", xr.Dataset()).get("integration_level", USUAL_LEVEL)
        )

        def draw(k: int) -> Draw:
            values, *inputs = function(k)
            found = Items(structure.itemset, values), structure.population(inputs, level)
            if "unrotated" not in self.groups:
                return found
            return turned(*found, self.unrotated[MATRIX].to_numpy()[divmod(k, self.shape[1])])

        return draw

    def priors(self, index: np.ndarray | None, *, together: bool = False) -> Callable[[int], Draw]:
        """Return `parameters` with a population in every case, and without any other outcomes.

        It is that of all persons if ``together``, or if the model's cannot be integrated out.
        """
        structure = self.structure
        alone = structure.marginal and not together
        draw = self.parameters(index if alone else None)

        def prior(k: int) -> Draw:
            items, population = draw(k)
            if alone:
                return items, population.before_observations()
            population = population if structure.marginal else Normal(population.mean, 0.0)
            shapes = population.log_shapes(structure.weights)
            pooled = population.pooled(structure.weights)
            return items, pooled if shapes is None else with_shape(pooled, shapes[0])

        return prior

    def average(self, draw: Callable[[int], Draw]) -> Draw:
        """Return the mean of evenly spaced draws."""
        picks = evenly(self.size, _AVERAGED_DRAWS)
        items, population = draw(picks[0])
        totals = [items.values, *population.parameters]
        for items, population in map(draw, picks[1:]):
            totals = [*map(np.add, totals, (items.values, *population.parameters))]
        # Data such as group numbers are the same at every draw, and keep their type.
        pairs = zip(totals, (items.values, *population.parameters), strict=True)
        values, *parameters = (
            total / picks.size if np.result_type(last).kind == "f" else last
            for total, last in pairs
        )
        return Items(items.set, np.asarray(values)), population.with_parameters(*parameters)

    def _values(self, rv: TensorVariable) -> np.ndarray:
        """Return a free variable's draws, with their labels in the model's order."""
        structure, draws = self.structure, self.unrotated[rv.name].transpose(*SAMPLE_DIMS, ...)
        if structure.is_per_person(rv) and not self.same_persons:
            raise ValueError(
                f"{rv.name!r} has a value for each fitted person, and the model is of others. Its "
                "abilities must be integrated out to carry over: use pmcore.MarginalIRT, or give "
                "every outcome and covariate for the new persons, with NaN for unknown outcomes."
            )
        dims = structure.model.named_vars_to_dims.get(rv.name, ())
        for ours, theirs in zip(dims, draws.dims[2:], strict=False):
            if theirs in draws.indexes and structure.model.coords.get(ours) is not None:
                labels = labels_of(structure.model, ours)
                draws = draws.isel({theirs: self._positions(labels, draws.indexes[theirs], ours)})
        if draws.shape[2:] != (shape := known_shape(rv)):
            raise ValueError(
                f"fit is of another model: its {rv.name!r} has shape {draws.shape[2:]}, and the "
                f"model's has {shape}. {_REMEDY}"
            )
        return draws.to_numpy().reshape(self.size, *draws.shape[2:]).astype(rv.dtype, copy=False)

    def _positions(self, ours: pd.Index, theirs: pd.Index, dim: str) -> np.ndarray:
        """Return where the model's labels are among the result's."""
        in_order, names = np.arange(len(theirs)), pd.Index(map(str, theirs))
        wanted, alike = pd.Index(map(str, ours)), len(ours) == len(theirs)
        if wanted.equals(names):
            return in_order
        found = names.get_indexer(wanted) if names.is_unique else np.full(len(ours), -1)
        numbered = [labels.equals(pd.RangeIndex(len(labels))) for labels in (ours, theirs)]
        if alike and any(numbered) and self.stored and self.same_persons:
            return in_order
        if alike and any(numbered) and (found >= 0).all():
            raise ValueError(
                f"fit and model have the numbers from 0 along {dim!r} in different orders, which "
                "may be labels or positions. Give both the same labels, in the same order."
            )
        # Numbers from 0 may be mere positions, but not beside other numbers, nor those of groups.
        integers = all(labels.dtype.kind in "iuf" for labels in (ours, theirs))
        if alike and any(numbered) and not (self.stored and (dim == "group" or integers)):
            return in_order
        if alike and numbered[0] and dim != "group":
            warn_of_positions(ours, theirs, dim)
            return in_order
        # Leaving out a covariate's level would change what the others are compared with.
        if (found < 0).any() or not (alike or dim == self.structure.dims[1]):
            odd = wanted.difference(names) if (found < 0).any() else names.difference(wanted)
            raise ValueError(
                f"fit is of another model: only one of the two has {show_some(odd)} along "
                f"{dim!r}. {_REMEDY} pm.set_data keeps a model's labels."
            )
        return found


def _meanings(categories: tuple) -> list[float | str | None]:
    """Return codes in a form that storing them does not change."""
    return [meaning(code) for code in categories]


def _with_scales_of(stored: Stored, structure: Structure) -> Structure:
    """Give a model the names of a rotated result's factors, unless it reads the old ones."""
    if structure.theta is not None or structure.latents is not None:
        raise ValueError(
            "fit is rotated, and the model has abilities of its own, which are not. Leave out the "
            "model, or give the fit from before its rotation."
        )
    test, scales = structure.test, stored.items.scales
    assert test.scales and scales
    renamed = test.scales._replace(names=scales.names)
    return replace(structure, test=ItemSet(test.families, test.n_categories, renamed))


def matched(fit: Result, model: pm.Model | None) -> tuple[Stored, Structure]:
    """Return our own result and the very model that was fitted, refusing any other."""
    stored = Stored.of(fit)
    structure = read_model(model, integrate=stored.marginal)
    stored.require_same_data(fingerprints(structure.store), "fit and model")
    names = (rv.name for rv in structure.parameters if rv.name not in LEARNED)
    unrotated = stored.groups.get("unrotated", stored.groups["posterior"])
    absent = [name for name in names if name not in unrotated]
    if (
        absent
        or structure.marginal != stored.marginal
        or not stored.items.has_shape_of(structure.itemset)
    ):
        raise ValueError(
            f"fit is of another model: it lacks {absent}, or differs in its items' families or in "
            "how abilities are treated. Give the model that was fitted."
        )
    return stored, structure


def groups_in(fit: object) -> dict[str, xr.Dataset]:
    """Return the groups of anybody's result, with a point as one draw."""
    if isinstance(fit, pm.variational.Approximation):
        fit = fit.sample(_APPROXIMATION_DRAWS, random_seed=0)
    groups = groups_of(fit)
    if not groups and isinstance(fit, xr.DataTree | xr.Dataset):
        groups = {"posterior": fit.to_dataset() if isinstance(fit, xr.DataTree) else fit}
    elif not groups and isinstance(fit, Mapping):
        variables = {
            name: ((*SAMPLE_DIMS, *_unnamed(name, np.ndim(value))), np.asarray(value)[None, None])
            for name, value in fit.items()
        }
        groups = {"posterior": xr.Dataset(variables, dict.fromkeys(SAMPLE_DIMS, np.arange(1)))}
    if "posterior" not in groups or not {*SAMPLE_DIMS} <= {*groups["posterior"].dims}:
        raise ValueError(
            f"fit is a {type(fit).__name__} with no posterior by chain and draw. Give what pmcore, "
            "pm.sample, pm.fit, pm.find_MAP or pymc-extras returned."
        )
    return groups


def _may_be_same(structure: Structure, groups: dict[str, xr.Dataset]) -> bool:
    observed, store = groups.get("observed_data", {}).get(structure.rv.name), structure.store  # type: ignore[call-overload]
    if observed is None or not structure.answered:
        return structure.answered
    return observed.shape == store.shape and np.array_equal(
        observed, densify(store.read(0, store.shape[0]))
    )


def _unnamed(name: str, ndim: int) -> list[str]:
    return [f"{name}_dim_{axis}" for axis in range(ndim)]


def _thinned(group: xr.Dataset, draws: int) -> xr.Dataset:
    return group.isel(draw=evenly(group.sizes["draw"], draws)) if "draw" in group.dims else group


def evenly(size: int, most: int) -> np.ndarray:
    """Return at most so many evenly spaced positions."""
    most = min(most, size)
    return np.arange(most) * size // most


def count(value: object, name: str) -> int:
    """Return an argument that must be a whole number from 1 up."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < 1:
        raise ValueError(f"{name} is {value!r}. Give a whole number from 1 up.")
    return int(value)


def by_model_dims(
    model: pm.Model, values: Iterable[tuple[str, np.ndarray]], lead: tuple[str, ...] = ()
) -> xr.Dataset:
    """Return the values of a model's variables, after the axes ``lead``, with its labels."""
    variables, coords = {}, {}
    for name, value in values:
        spare = _unnamed(name, value.ndim - len(lead))
        given = model.named_vars_to_dims.get(name) or spare
        dims = [dim or other for dim, other in zip(given, spare, strict=True)]
        variables[name] = (*lead, *dims), value
        for dim, size in zip(dims, value.shape[len(lead) :], strict=True):
            labels = labels_of(model, dim) if dim in model.coords else ()
            coords[dim] = storable(labels if len(labels) == size else pd.RangeIndex(size))
    return xr.Dataset(variables, coords)
