"""Several correlated abilities, from the curves of each scale alone."""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Literal, NamedTuple

import numpy as np

from pmcore._data.storage.spread import Part, Selection, SpreadStore
from pmcore._data.stores import MISSING, Block, MemoryStore, Store
from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet
from pmcore._kernels import mass, scales
from pmcore._kernels.simd import WIDTH
from pmcore._passes.run import Sums, pieces, run_pass
from pmcore._passes.scores import PIECE, dense
from pmcore._passes.tables import Coded, Tables
from pmcore._persons import louis
from pmcore._persons.grid import AtModes
from pmcore._persons.integrator import ByScale
from pmcore._persons.linear_response import linear_response
from pmcore._persons.population import MultiNormal, Normal
from pmcore._persons.posterior import Estimates, Posterior, ScaleMass

# How well to integrate. A number is the level of a rule for a user's own terms, and the names are
# by expectation propagation, or on one of two product grids.
Accuracy = Literal["rough", "exact", "finer"] | int

# The other scales can pull an ability several SDs from where its own answers put it.
_DEPTH = 36.0
# The product grid's spacing in SDs, and its depth on top of 1 for each scale.
_GRIDS = {"exact": (1.3, 11.0), "finer": (1.0, 14.0)}
# With more scales than this, the product grid is too slow to be the default.
FEW_SCALES = 3
# This only ends a failing search for a mode.
_MOST_SWEEPS = 30


def scale_store(store: Store, itemset: ItemSet, scale: int) -> Store:
    """Return a view of the answers to one scale's items."""
    if not itemset.scales:
        return store
    return SpreadStore((Part(store, Selection(itemset.by_scale[scale].items)),))


class _Propagated(NamedTuple):
    """The posteriors, their covariances, and the mass of every scale, with items or without."""

    posterior: Posterior
    covariances: np.ndarray
    spans: np.ndarray
    mass: np.ndarray


@dataclass(frozen=True, eq=False)
class OnScales(ByScale[MultiNormal]):
    """Expectation propagation over the scales, made exact on a product grid unless "rough"."""

    accuracy: Accuracy

    @classmethod
    def of(cls, items: Items, population: MultiNormal, accuracy: Accuracy | None) -> "OnScales":
        """Lay out a grid that resolves any ability given the others. Nothing is read between."""
        packed, n = population.packed, len(population.packed)
        some = population.take(np.r_[np.arange(0, n, -(-n // 64)), packed.argmin(axis=0)])
        prior = np.einsum("jkk->jk", np.linalg.inv(some.covariance)).max(axis=0)
        answers = np.bincount(items.set.scale_of_item, items.steepness**2 / 3, prior.size)
        slopes = np.append(items.steepness, np.sqrt(prior + answers).max() / 3)
        tables = Tables.covering(items, population.mean, population.sd, slopes)
        return cls(tables, accuracy or ("rough" if prior.size > FEW_SCALES else "exact"))

    def rough(self) -> "OnScales":
        """Return expectation propagation alone."""
        return replace(self, accuracy="rough")

    def posterior(self, block: Block, population: MultiNormal) -> Posterior:
        """Integrate all abilities out."""
        return self._propagate(block, population).posterior

    def _propagate(self, block: Block, population: MultiNormal) -> _Propagated:
        tables, n, itemset = self.tables, block.shape[0], self.items.set
        each = population.map(
            lambda v: np.array(np.broadcast_to(v, (n, np.shape(v)[1])), order="C")
        )
        sd, spans, nodes = each.sd, np.empty((itemset.n_scales, n, 3), np.int64), tables.grid.nodes
        read: dict[int, tuple[Block, Coded]] = {}
        curves: list[np.ndarray] = []
        for k in range(itemset.n_scales):
            if (of_scale := tables.by_scale.get(k)) is not None:
                part = Selection(itemset.by_scale[k].items).apply(block)
                read[k] = part, (coded := of_scale.coded(part))
            else:
                of_scale = next(iter(tables.by_scale.values()))
                coded = of_scale.coded(np.full((n, of_scale.items.set.size), MISSING, np.uint8))
            spans[k], values = of_scale.curves(coded, each.mu[:, k], sd[:, k], _DEPTH)
            used = -(-(spans[k, :, 1] + spans[k, :, 2]).max() // WIDTH) * WIDTH
            spans[k, :, 2] += sum(map(len, curves))
            curves.append(values[:used])
        masses = np.concatenate([*curves, np.ones(2 * WIDTH)])
        prior = each.mu, each.packed, scales.packed_places(len(spans))
        loglik, theta, covariances = found = scales.propagate(spans, masses, nodes, *prior)
        if self.accuracy in _GRIDS:
            coarseness, depth = _GRIDS[self.accuracy]
            slopes = np.full(len(spans), 1e-300)
            np.maximum.at(slopes, itemset.scale_of_item, self.items.steepness)
            scales.refine(spans, masses, nodes, *found, slopes, coarseness, depth + len(spans))
        derivatives = scales.against_prior(theta, covariances, *prior)
        estimates = Estimates(theta, np.einsum("jkk->jk", covariances), loglik, *derivatives)
        by_scale = {
            k: ScaleMass(
                *(itemset.by_scale[k].values, tables.by_scale[k], *read[k]),
                *(spans[k], masses, theta[:, k].copy()),
            )
            for k in read
        }
        return _Propagated(Posterior(estimates, by_scale), covariances, spans, masses)

    def draw(self, store: Store, population: MultiNormal, levels: np.ndarray) -> np.ndarray:
        """Correct the propagation's normal draws by Metropolis steps."""
        return run_pass(store, self.rough()._draw, population, levels).rows["theta"]

    def _draw(self, block: Block, population: MultiNormal, levels: np.ndarray) -> Sums:
        (estimates, _), covariances, spans, masses = self._propagate(block, population)
        start = estimates.theta, covariances, np.ascontiguousarray(levels)
        logs = np.log(np.maximum(masses, 1e-300))
        return Sums({}, {"theta": scales.draw(spans, logs, self.tables.grid.nodes, *start)})

    def modes(self, store: Store, population: MultiNormal) -> Estimates:
        """Replace each scale's curve in turn by its parabola at the mode, until no mode moves."""
        return Estimates.of(run_pass(store, self._modes, population).rows)

    def _modes(self, block: Block, population: MultiNormal) -> Sums:
        n, itemset, sd = block.shape[0], self.items.set, population.sd
        start = population.mu, population.covariance
        theta, covariance = (np.repeat(v, n // len(v), axis=0) for v in start)
        # Each parabola's natural parameters: its precision times its mean, and its precision.
        shifts, precisions = np.zeros((2, *theta.shape))
        floor = -0.9 / itemset.n_scales / sd**2
        for _ in range(_MOST_SWEEPS):
            before = theta.copy()
            for k, tables in self.tables.by_scale.items():
                known = 1 / covariance[:, k, k]
                precision, shift = known - precisions[:, k], theta[:, k] * known - shifts[:, k]
                part = scale_store(MemoryStore(block), itemset, k)
                found = AtModes(tables).estimate(part, Normal(shift / precision, precision**-0.5))
                precisions[:, k] = np.maximum(1 / found.variance - precision, floor[:, k])
                shifts[:, k] = found.theta * (precision + precisions[:, k]) - shift
                along = covariance[:, k] * known[:, None]
                lost = 1 / known - 1 / (precision + precisions[:, k])
                theta += along * (found.theta - theta[:, k])[:, None]
                covariance -= lost[:, None, None] * along[:, :, None] * along[:, None]
            if np.abs((theta - before) / sd).max() < 1e-5:
                break
        return Sums({}, Estimates(theta, np.einsum("jkk->jk", covariance)).rows)

    def lost_parts(
        self, block: Block, population: MultiNormal, root: np.ndarray, sums: louis.ItemSums
    ) -> louis.Parts:
        """Use the Hessian of the propagation, which has a closed form."""
        joint, items, size = self._propagate(block, population), sums.matrix, population.n_scales
        (estimates, by_scale), values = joint.posterior, self.items.set.by_scale
        assert estimates.gradient is not None
        expansions = {k: louis.Polynomials(v, sums.derivatives[k]) for k, v in by_scale.items()}
        for piece in pieces(block.shape[0], max(PIECE // (2 * len(items)), 256)):
            weight, factors = root[piece, None], {}
            skews = np.zeros((len(weight), size))
            square_sds = np.full((len(weight), size), np.sqrt(2))
            for k, expansion in expansions.items():
                (sd, square), (_, curved) = (expansion.moments(rank, piece) for rank in range(2))
                mean = mass.moments(joint.spans[k, piece], joint.mass, expansion.nodes)[0]
                skews[:, k], square_sds[:, k] = square / sd**2 - 2 * mean / sd, curved / sd**2
                first, second = (dense(expansion.scores(rank, piece)) * weight for rank in range(2))
                second /= square_sds[:, k, None]
                factors[k] = np.stack([first - skews[:, k, None] * second, second], axis=1)
                # What is not quadratic in a scale's own ability hardly meets the other scales.
                for rank, rows in expansion.each(piece, 2):
                    rest = dense(expansion.scores(rank, rows)) * root[rows, None]
                    items[np.ix_(values[k].values, values[k].values)] += rest.T @ rest
            normal = estimates.gradient[piece], joint.covariances[piece]
            prior = population.take(piece).covariance
            covariance, towards, lost = linear_response(prior, *normal, skews, square_sds)
            for j, k in combinations_with_replacement(factors, 2):
                moved = covariance[:, j : size + j + 1 : size, k : size + k + 1 : size] @ factors[k]
                product = np.tensordot(factors[j], moved, ((0, 1), (0, 1)))
                items[np.ix_(values[j].values, values[k].values)] += product
                items[np.ix_(values[k].values, values[j].values)] += product.T * (j != k)
            if sums.population_is_free:
                crossed = np.empty((*towards.shape[:2], len(items)))
                towards = towards * weight[..., None]
                for k, factor in factors.items():
                    crossed[..., values[k].values] = towards[..., k : size + k + 1 : size] @ factor
                yield piece, crossed, lost * weight[..., None] ** 2
