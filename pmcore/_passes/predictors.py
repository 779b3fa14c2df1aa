"""Items with vectors of slopes, tabulated once a pass on their linear predictor ``a . theta``."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from pmcore._data.stores import MISSING, Block
from pmcore._families.items import Items
from pmcore._kernels import cubic, points
from pmcore._kernels.grid import Grid
from pmcore._kernels.simd import WIDTH
from pmcore._passes.counts import Axes, Counts, ItemTerms
from pmcore._passes.tables import Tables

# Predictors are tabulated over this many SDs of the population, beyond which a normal holds 1e-12.
_REACH = 7.0
# Samplers try wild values, for which a finer grid would only fill the memory.
_MOST_CELLS = 2048
# A probability that is flat below this keeps interpolation positive far out in a normal's tail.
_LEAST_LOG_CHANCE = -70.0
NO_CELLS, NO_SCORES = np.zeros((0, 0, 4)), np.zeros((0, 0))
NO_DERIVATIVES = NO_GRADIENT = np.zeros((0, 0, 0))


class Answers(NamedTuple):
    """A block and the items as the kernels take them: see ``_kernels/sites.py``."""

    items: np.ndarray
    codes: np.ndarray
    scales: np.ndarray
    slopes: np.ndarray
    grid: tuple[float, float]


@dataclass(frozen=True, eq=False)
class PredictorTables(Tables):
    """The items' curves on a grid of their predictors. Each table ends in a row for no answer."""

    @classmethod
    def around(cls, items: Items, mean: np.ndarray, covariance: np.ndarray, spacing: float) -> Self:
        """Cover persons with these rows of means and covariances.

        ``spacing`` is for a logistic curve. Cubic interpolation is off by a 300th of its 4th power.
        """
        slopes = items.slope_matrix
        reach = _REACH * np.sqrt(((slopes @ covariance) * slopes).sum(axis=-1).max(axis=0))
        centres = mean @ slopes.T
        return cls.between(items, (centres - reach).min(), (centres + reach).max(), spacing)

    @classmethod
    def between(cls, items: Items, lower: float, upper: float, spacing: float = 1 / 8) -> Self:
        """Cover a range of predictors. Beyond it, the curves count as flat."""
        spacing = max(spacing / items.on_predictor.steepness.max(), (upper - lower) / _MOST_CELLS)
        # Nodes at multiples of the spacing stay still while the parameters move.
        first, last = np.floor(lower / spacing), np.ceil(upper / spacing)
        return cls(items, Grid(first * spacing, spacing, int(last - first) + 1))

    @cached_property
    def logs(self) -> np.ndarray:
        """Codes x nodes of log-probabilities."""
        return _with_zeros(self.items.on_predictor.log_probabilities(self.grid.nodes))

    @cached_property
    def chances(self) -> np.ndarray:
        """Codes x nodes of probabilities."""
        return np.exp(np.maximum(self.logs, _LEAST_LOG_CHANCE))

    @cached_property
    def derivatives(self) -> np.ndarray:
        """Codes x values x nodes: the derivatives by all of an item's values but its slopes."""
        items, width = self.items.on_predictor, self.places.shape[1] - self.items.set.n_slopes
        table = items.derivatives(self.grid.nodes)
        found = np.zeros((items.set.n_codes + 1, width, self.grid.nodes.size))
        for group in items.set.groups:
            kept = [k for k, (p, _) in enumerate(group.columns) if p.kind != "slope"]
            rows = items.set.slots[group.codes, :1] + kept
            found[group.codes, : len(kept)] = table[rows]
        return found

    @cached_property
    def all_derivatives(self) -> np.ndarray:
        """The same, after the derivatives by the predictor."""
        by_predictor = _with_zeros(self.items.on_predictor.by_ability(self.grid.nodes))
        return np.concatenate([by_predictor[:, None], self.derivatives], axis=1)

    @cached_property
    def places(self) -> np.ndarray:
        """Where each item's slopes and then its other values are. Padding points past the end."""
        itemset = self.items.set
        width = max(len(group.columns) for group in itemset.groups)
        found = np.full((itemset.size + 1, width), itemset.n_values)
        for group in itemset.groups:
            order = np.argsort([p.kind != "slope" for p, _ in group.columns], kind="stable")
            found[group.items, : order.size] = group.matrix(np.arange(itemset.n_values))[:, order]
        return found

    @cached_property
    def _slopes(self) -> tuple[np.ndarray, np.ndarray]:
        itemset = self.items.set
        scales = np.maximum(itemset.scale_of_slope, 0)
        return _with_zeros(scales), _with_zeros(self.items.values[itemset.slope_places])

    def answers(self, block: Block) -> Answers:
        """Give each answer a slot: its column if the block is dense, or else the next free one."""
        itemset = self.items.set
        if isinstance(block, np.ndarray):
            items = np.arange(itemset.size, dtype=np.int32)[None]
            codes = np.add(block, itemset.first_code.astype(np.int32), order="C")
            np.putmask(codes, block == MISSING, itemset.n_codes)
        else:
            counts = np.diff(block.indptr)
            is_answer = np.arange(max(counts.max(), 1)) < counts[:, None]
            items = np.full(is_answer.shape, itemset.size, np.int32)
            codes = np.full(is_answer.shape, itemset.n_codes, np.int32)
            items[is_answer] = block.indices
            codes[is_answer] = itemset.first_code[block.indices] + block.data
        return Answers(items, codes, *self._slopes, (self.grid.nodes[0], 1 / self.grid.spacing))

    def empty_cells(self) -> np.ndarray:
        """Return the array on which the kernels deposit mass."""
        return np.zeros((self.items.set.n_codes + 1, self.grid.nodes.size, 4))

    def counted(self, cells: np.ndarray) -> np.ndarray:
        """Return codes x nodes of the counts that the kernels deposited."""
        return cubic.at_nodes(cells[:-1])

    def loglik_at(self, block: Block, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-likelihoods at persons x points x scales, and their gradients by those."""
        count, laid = theta.shape[1], _in_lanes(theta.swapaxes(1, 2))
        loglik, gradient = np.zeros((len(laid), 1, laid.shape[2])), np.zeros(laid.shape)
        points.loglik_at(*self.answers(block), self.logs, self.one_cluster, laid, loglik, gradient)
        return loglik[:, 0, :count], gradient[..., :count].swapaxes(1, 2)

    def scores_at(
        self, block: Block, theta: np.ndarray, mass: np.ndarray, *, by_person: bool = False
    ) -> np.ndarray:
        """Return the gradient by the items' values, for persons x points of mass on ``theta``."""
        scores = np.zeros((len(theta) if by_person else 1, self.items.set.n_values + 1))
        at = self.one_cluster, _in_lanes(theta.swapaxes(1, 2)), _in_lanes(mass[:, None])
        outputs = NO_CELLS, self.derivatives, self.places, scores
        points.pull_back(*self.answers(block), self.logs, *at, *outputs)
        return scores[:, :-1] if by_person else scores[0, :-1]

    def counts_at(
        self, block: Block, theta: np.ndarray, mass: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the counts of that mass, and a gradient that is right for the slopes."""
        cells, scores = self.empty_cells(), np.zeros((1, self.items.set.n_values + 1))
        at = self.one_cluster, _in_lanes(theta.swapaxes(1, 2)), _in_lanes(mass[:, None])
        outputs = cells, NO_DERIVATIVES, self.places, scores
        points.pull_back(*self.answers(block), self.logs, *at, *outputs)
        return self.counted(cells), scores[0, :-1]

    @property
    def one_cluster(self) -> np.ndarray:
        """The items' clusters, where all are summed together."""
        return np.zeros(self.items.set.size + 1, np.int64)


def _with_zeros(rows: np.ndarray) -> np.ndarray:
    return np.concatenate([rows, np.zeros_like(rows[:1])])


def _in_lanes(values: np.ndarray) -> np.ndarray:
    """Pad the last axis with zeros, to a whole number of the kernels' vectors."""
    found = np.zeros((*values.shape[:-1], -(-values.shape[-1] // WIDTH) * WIDTH))
    found[..., : values.shape[-1]] = values
    return found


def predictor_axes(
    items: Items, mean: np.ndarray, covariance: np.ndarray, centre: float, unit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each predictor's slope and offset on an axis where persons have this centre and SD."""
    vectors = items.slope_matrix
    sd = np.sqrt((vectors @ covariance * vectors).sum(axis=1)) + 1e-6
    # An item on one scale keeps that scale's direction, so that a reversed key shows.
    is_reversed = (vectors.sum(axis=1) < 0) & (not items.set.has_slope_vectors)
    slopes = np.where(is_reversed, -sd, sd) / unit
    return slopes, vectors @ mean - slopes * centre


@dataclass(frozen=True, eq=False, kw_only=True)
class PredictorCounts(Counts):
    """Counts on the items' predictors, and the ``slope_gradient`` that those cannot tell.

    ``mean`` and ``covariance`` are those of all persons' abilities together.
    """

    slope_gradient: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray

    def moved(self, shift: float, scale: float) -> Self:
        """Return the counts as they are: only a joint fit moves its abilities."""
        assert (shift, scale) == (0, 1)
        return self

    def curves(self, items: Items, centre: float, sd: float) -> tuple[np.ndarray, Axes]:
        """Give each item its `predictor_axes`."""
        slopes, offsets = predictor_axes(items, self.mean, self.covariance, centre, sd)
        nodes = (self.nodes - offsets[:, None]) / slopes[:, None]
        groups = items.set.groups
        axes = [(g, slice(k, k + 1), nodes[item]) for g in groups for k, item in enumerate(g.items)]
        return items.on_predictor.log_probabilities(self.nodes), axes

    def terms(self, items: Items, *, observed: bool = False) -> ItemTerms:
        """Evaluate the items. For the slopes' information, abilities count as normal."""
        itemset, plain = items.set, items.on_predictor
        found = super().terms(plain, observed=observed)
        gradient = np.empty(itemset.n_values)
        gradient[itemset.on_one_scale[1]] = found.gradient
        gradient[itemset.slope_places] = self.slope_gradient[itemset.slope_places]
        # The regression of each slope's ability on its item's predictor.
        scales, slopes = itemset.scale_of_slope, items.values[itemset.slope_places]
        covariance = self.covariance[scales[:, :, None], scales[:, None]]
        joint = (covariance @ slopes[..., None])[..., 0]
        trend = joint / np.maximum((joint * slopes).sum(axis=1, keepdims=True), 1e-12)
        level = self.mean[scales] - trend * (self.mean[scales] * slopes).sum(axis=1, keepdims=True)
        residual = covariance - trend[:, :, None] * joint[:, None]
        shifts, blocks = plain.moves(0.0)[:, 0], []
        for group, one, block in zip(
            itemset.groups, plain.set.groups, found.information, strict=True
        ):
            at, shift = [p.kind for p, _ in one.columns].index("slope"), one.matrix(shifts)
            ours, identity = slice(at, at + itemset.n_slopes), np.eye(shift.shape[1])
            sources = np.insert(np.arange(len(identity)), at, [at] * (itemset.n_slopes - 1))
            chain = np.tile(identity[sources], (group.items.size, 1, 1))
            chain[:, ours] *= trend[group.items, :, None]
            chain[:, ours] -= level[group.items, :, None] * shift[:, None]
            blocks.append(chain @ block @ chain.swapaxes(1, 2))
            of_predictor = shift[:, None] @ block @ shift[..., None]
            blocks[-1][:, ours, ours] += of_predictor * residual[group.items]
        return ItemTerms(found.loglik, gradient, blocks)
