"""A test's items with values for their parameters: every formula that other layers need."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pmcore._families.base import Terms
from pmcore._families.binary import Logistic, stacked
from pmcore._families.itemset import Group, ItemSet
from pmcore._families.names import is_built_in

# Families' temporaries hold codes x values x nodes.
_CODES_AT_ONCE = 4096
# A logistic curve is closest to a normal one with this SD (Haley, 1952).
_LOGISTIC_SD = 1.702


@dataclass(frozen=True, eq=False)
class Items:
    """Flat ``values`` for an item set. Tables have a row for each answer code.

    `reported` also takes many sets of values, such as draws, on leading axes.
    """

    set: ItemSet
    values: np.ndarray

    def _each(self) -> Iterator[tuple[Group, dict[str, np.ndarray]]]:
        return ((group, group.named(group.matrix(self.values))) for group in self.set.groups)

    def subset(self, index: np.ndarray) -> "Items":
        """Return some of the items, in any order."""
        part, places = self.set.subset(index)
        return Items(part, self.values[places])

    @cached_property
    def by_scale(self) -> dict[int, "Items"]:
        """The items of each scale that has any."""
        return {
            k: Items(scale.set, self.values[scale.values]) for k, scale in self.set.by_scale.items()
        }

    @cached_property
    def slope_matrix(self) -> np.ndarray:
        """Items x scales of slopes, if the items `has_predictors`."""
        return self.set.by_scales(self.values[..., self.set.slope_places], 0.0)

    def with_one_slope(self, slopes: np.ndarray | float) -> "Items":
        """Return the items on one scale, with these slopes in place of their own."""
        itemset, places = self.set.on_one_scale
        values = self.values[..., places]
        values[..., itemset.slope_places[:, 0]] = slopes
        return Items(itemset, values)

    @cached_property
    def on_predictor(self) -> "Items":
        """The items as curves of their linear predictors ``a . theta``."""
        return self.with_one_slope(1.0)

    @cached_property
    def along_slopes(self) -> "Items":
        """Each item along the direction in which it is steepest (Reckase, 1985)."""
        return self.with_one_slope(np.linalg.norm(self.slope_matrix, axis=-1))

    def at_abilities(self, theta: np.ndarray) -> np.ndarray:
        """Return codes x persons of log-probabilities. With scales, ``theta`` has a column each."""
        if theta.ndim == 1:
            return self.log_probabilities(theta)
        found = np.empty((self.set.n_codes, len(theta)))
        if self.set.has_slope_vectors:
            predictors = self.slope_matrix @ theta.T
            for group, named in self.on_predictor._each():
                for k, item in enumerate(group.items):
                    one = {name: value[k : k + 1] for name, value in named.items()}
                    group.by_code(found)[k] = group.family.log_probabilities(
                        predictors[item], **one
                    )
            return found
        for k, scale in self.by_scale.items():
            found[self.set.by_scale[k].codes] = scale.log_probabilities(theta[:, k].copy())
        return found

    def expected_scores(self, chances: np.ndarray) -> np.ndarray:
        """Return items x abilities, from the probabilities of the codes."""
        found = np.empty((self.set.size, chances.shape[1]))
        for group in self.set.groups:
            found[group.items] = np.arange(group.n_categories) @ group.by_code(chances)
        return found

    @cached_property
    def is_possible(self) -> bool:
        """Whether every value is a number within its support, and in order where it must be."""
        values, (lower, upper) = self.values, self.set.supports
        falls = self.set.rises[1:] & (values[1:] < values[:-1])
        return bool(((lower <= values) & (values <= upper)).all() and not falls.any())

    @cached_property
    def steepness(self) -> np.ndarray:
        """For each item, the slope of a logistic curve that bends as sharply."""
        if self.set.has_slope_vectors:
            return self.along_slopes.steepness
        found = np.empty(self.set.size)
        for group, named in self._each():
            found[group.items] = group.family.steepness(**named)
        return found

    def log_probabilities(self, nodes: np.ndarray) -> np.ndarray:
        """Return codes x nodes."""
        tables = [g.family.log_probabilities(nodes, **named) for g, named in self._each()]
        return _joined(tables, nodes.size)

    def lowest(self, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the weighted log-likelihood of giving every item's first answer."""
        parts = [g.family._lowest(nodes, weights[g.items], **named) for g, named in self._each()]
        return np.sum(parts, axis=0)

    def derivatives(self, nodes: np.ndarray) -> np.ndarray:
        """Return a row for each code and each value of its item, in that order."""
        return _joined(
            [g.family.derivatives(nodes, **named) for g, named in self._each()], nodes.size
        )

    def by_ability(self, nodes: np.ndarray) -> np.ndarray:
        """Return the log-probabilities' derivatives by ability, as codes x nodes."""
        move, tables = self.rescaled(1.0, 1.0).values - self.values, []
        for group, named in self._each():
            if is_built_in(group.family):  # Its curves follow a shift of ability exactly.
                scores = group.family.derivatives(nodes, **named)
                tables.append(-np.einsum("ikpq,ip->ikq", scores, group.matrix(move)))
            else:
                tables.append(group.family._by_ability(nodes, **named))
        return _joined(tables, nodes.size)

    def information(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return items x nodes of information about ability, and of the sum of P' P'' / P."""
        step = 1e-4 / max(self.steepness.max(), 1e-12)
        below, slope, above = (self.by_ability(nodes + k * step) for k in (-1, 0, 1))
        rate = np.exp(self.log_probabilities(nodes)) * slope
        curves = rate * slope, rate * ((above - below) / (2 * step) + slope**2)
        found = np.empty((2, self.set.size, nodes.size))
        for group in self.set.groups:
            found[:, group.items] = [group.by_code(curve).sum(axis=1) for curve in curves]
        return found[0], found[1]

    def terms(
        self, nodes: np.ndarray, counts: np.ndarray, observed: bool, mapper: Callable = map
    ) -> list[Terms]:
        """Evaluate counts of codes x nodes, or one row for every item's first answer, by group."""
        pieces = []
        for group in self.set.groups:
            step = max(_CODES_AT_ONCE // group.n_categories, 1)
            pieces += [(group, slice(k, k + step)) for k in range(0, group.items.size or 1, step)]

        def evaluate(piece: tuple[Group, slice]) -> Terms:
            group, rows = piece
            if counts.ndim == 1:
                of_group = np.zeros((1, group.n_categories, nodes.size))
                of_group[0, 0] = counts
            else:
                of_group = group.by_code(counts)[rows]
            named = group.named(group.matrix(self.values)[rows])
            return group.family._terms(
                nodes, of_group, observed and not group.family.linear, **named
            )

        found: dict[Group, list[Terms]] = {group: [] for group in self.set.groups}
        for (group, _), terms in zip(pieces, mapper(evaluate, pieces), strict=True):
            found[group].append(terms)
        columns = (zip(*parts, strict=True) for parts in found.values())
        return [Terms(*map(np.concatenate, each)) for each in columns]

    def for_fused_kernel(self) -> np.ndarray | None:
        """Return the argument of the kernel that needs no table, if it serves these items."""
        (group, named), *others = self._each()
        return None if others or not isinstance(group.family, Logistic) else stacked(**named)

    def rescaled(self, shift: float, scale: float) -> "Items":
        """Return the same items for the abilities ``shift + scale * theta``."""
        values = self.values.copy()
        for group in self.set.groups:
            named = group.named(group.matrix(values))
            kinds = [(p.kind, named[p.name]) for p in group.family.parameters]
            slopes = [value for kind, value in kinds if kind == "slope"]
            for slope in slopes:
                slope /= scale
            if self.set.has_slope_vectors:
                slopes = [slopes[0].sum(axis=1, keepdims=True)]
            for kind, value in kinds:
                if kind == "intercept":
                    value += shift * (slopes[0] if slopes else 1.0)
                elif kind == "location":
                    value[:] = shift + scale * value
        return Items(self.set, values)

    def lines(self) -> np.ndarray:
        """Return each item's mean slope and mean intercept, as a design for drawing items."""
        owner, kinds = self.set.item_of_value, self.set.kinds
        flags = kinds == "slope", np.isin(kinds, ("intercept", "location"))
        sums = [[np.bincount(owner, each * v) for v in (self.values, 1.0)] for each in flags]
        return np.column_stack([total / np.maximum(count, 1) for total, count in sums])

    @property
    def is_reversed(self) -> np.ndarray:
        """Flags of the items on one scale whose scores fall as ability rises."""
        scored = np.array([family.scored for family in self.set.families])
        return scored & (self.lines()[:, 0] < 0) & (not self.set.has_slope_vectors)

    def moves(self, centre: float) -> np.ndarray:
        """Return values x 2: how they follow a shift of ability, and a stretch about ``centre``."""
        step = 1e-6
        wider, narrower = (self.rescaled(-h * centre, 1 + h).values for h in (step, -step))
        shift = self.rescaled(1.0, 1.0).values - self.values
        return np.column_stack([shift, (wider - narrower) / (2 * step)])

    def derived(self) -> dict[str, np.ndarray]:
        """Return the families' derived values by name, padded with NaN."""
        if self.set.has_slope_vectors:
            return self.along_slopes.derived()
        with np.errstate(divide="ignore", invalid="ignore"):
            parts = [group.family.derived(**named) for group, named in self._each()]
        return self.set.labelled(parts, np.nan, self.values.shape[:-1])

    def loadings(self, covariance: np.ndarray) -> np.ndarray:
        """Return items x scales of slopes, for abilities and latent responses with an SD of 1."""
        is_probit = [getattr(family, "link", None) == "probit" for family in self.set.families]
        noise, slopes = np.where(is_probit, 1.0, _LOGISTIC_SD**2), self.slope_matrix
        variance = noise + (slopes @ covariance * slopes).sum(axis=-1)
        of_abilities = np.diagonal(covariance, axis1=-2, axis2=-1)
        return slopes * np.sqrt(of_abilities[..., None, :] / variance[..., None])

    def reported(self, covariance: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """Return the parameters and then the derived values, by name.

        Vectors of slopes have a ``loading`` if the abilities' ``covariance`` is given.
        """
        named, derived = self.set.spread(self.values), self.derived()
        if self.set.has_slope_vectors and covariance is not None:
            derived["loading"] = self.loadings(covariance)
        return named | {name: value for name, value in derived.items() if name not in named}

    def reported_jacobian(self, covariance: np.ndarray | None = None) -> sparse.csr_array:
        """Return the derivatives of `reported`, flattened and joined, by the values."""
        itemset, reported, entries = self.set, self.reported(covariance).values(), []
        owner = np.concatenate([np.indices(value.shape)[0].ravel() for value in reported])
        within = itemset.column_of_value
        by_ratio = (itemset.kinds == "slope") & (not itemset.has_slope_vectors)
        steps = 1e-5 * np.maximum(np.abs(self.values), 1e-30 + 1e-3 * ~by_ratio)
        # No value depends on another item's, so all items move at once.
        for k in range(within.max(initial=0) + 1):
            ends = (Items(itemset, self.values + side * steps * (within == k)) for side in (-1, 1))
            low, high = (
                np.concatenate([v.ravel() for v in end.reported(covariance).values()])
                for end in ends
            )
            with np.errstate(invalid="ignore"):
                rows = np.flatnonzero(np.isfinite(change := high - low) & (change != 0))
            columns = itemset.first_value[owner[rows]] + k
            entries.append((change[rows] / (2 * steps[columns]), rows, columns))
        data, *places = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((data, tuple(places)), (owner.size, itemset.n_values))

    @classmethod
    def starting(cls, itemset: ItemSet, counts: np.ndarray, slope: float) -> "Items":
        """Guess the items, for standard normal abilities, from the count of each code."""
        values = itemset.of_values(lambda parameter, _: float(parameter.prior[0]))
        for group in itemset.groups:
            of_group = group.by_code(counts[:, None]) + 0.5
            guesses = group.family.start(of_group / of_group.sum(axis=1, keepdims=True), slope)
            for name, value in group.named(group.matrix(values)).items():
                value[:] = guesses.get(name, value)
        return cls(itemset, values)


def _joined(tables: list[np.ndarray], width: int) -> np.ndarray:
    rows = [table.reshape(-1, width) for table in tables]
    return np.ascontiguousarray(rows[0], float) if len(rows) == 1 else np.concatenate(rows)
