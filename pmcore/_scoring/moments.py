"""A model's margins of first and second order, with their covariance and their derivatives.

The *moments* are each item's answers but its first, and the product of each pair's scores. Given
ability the items are independent, so all of it follows from their curves at some points.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet
from pmcore._passes.run import pieces
from pmcore._scoring.item_pairs import by_item

# This bounds the memory of a table of codes x points.
_POINTS_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class Curves:
    """Codes x points of ``chances``, and items x points of mean scores about their centres."""

    chances: np.ndarray
    means: np.ndarray


@dataclass(frozen=True, eq=False)
class Moments:
    """The moments that are tested: those of some ``codes``, and those of ``one`` x ``other`` item.

    Scores and codes are measured from the shares ``centre``. That changes no statistic of complete
    data, and keeps a missing answer from moving a product.
    """

    itemset: ItemSet
    codes: np.ndarray
    one: np.ndarray
    other: np.ndarray
    centre: np.ndarray

    @property
    def size(self) -> int:
        """How many moments there are."""
        return self.codes.size + self.one.size

    @cached_property
    def scores(self) -> np.ndarray:
        """Each code's score, less its item's mean."""
        owner, category = self.itemset.item_of_code, self.itemset.category_of_code
        return category - np.bincount(owner, category * self.centre)[owner]

    def curves(self, items: Items, points: np.ndarray) -> Curves:
        """Evaluate the items."""
        chances = np.exp(items.at_abilities(points if self.itemset.scales else points[:, 0]))
        return Curves(chances, by_item(self.itemset, self.scores) @ chances)

    def expected(self, items: Items, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each code's share, and items x items of mean products."""
        shares, products = np.zeros(self.itemset.n_codes), np.zeros((self.itemset.size,) * 2)
        for some in pieces(len(points), _POINTS_AT_ONCE):
            curves = self.curves(items, points[some])
            shares += curves.chances.sum(axis=1)
            products += curves.means @ curves.means.T
        return shares / len(points), products / len(points)

    def flat(self, shares: np.ndarray, products: np.ndarray) -> np.ndarray:
        """Return the moments among these."""
        return np.r_[shares[self.codes], products[self.one, self.other]]

    def covariance(self, curves: Curves) -> np.ndarray:
        """Return the covariance of one person's moments, in its lower triangle."""
        chances, means, owner = curves.chances, curves.means, self.itemset.item_of_code
        count, first = chances.shape[1], self.codes.size
        variances = by_item(self.itemset, self.scores**2) @ chances - means**2
        centre = self.flat(chances.mean(axis=1), means @ means.T / count)[:, None]
        found = np.zeros((self.size, self.size), order="F")
        # First the covariance of the means given ability, and then the mean of the covariance.
        for some in pieces(count, _POINTS_AT_ONCE // 8):
            part = means[:, some]
            given = (
                np.vstack([chances[self.codes, some], part[self.one] * part[self.other]]) - centre
            )
            found = linalg.blas.dsyrk(
                1 / count, given.T, 1.0, found, trans=1, lower=1, overwrite_c=1
            )
        pairs = first + np.arange(self.one.size)
        found[pairs, pairs] += (variances @ variances.T)[self.one, self.other] / count
        for item in range(self.itemset.size):
            of_item = np.flatnonzero(owner[self.codes] == item)
            shared = np.flatnonzero((self.one == item) | (self.other == item))
            partners = means[self.one[shared] + self.other[shared] - item]
            codes = self.codes[of_item]
            with_score = chances[codes] * (self.scores[codes, None] - means[item])
            alone = np.diag(chances[codes].sum(axis=1)) - chances[codes] @ chances[codes].T
            found[np.ix_(of_item, of_item)] += alone / count
            found[np.ix_(first + shared, of_item)] += partners @ with_score.T / count
            both = partners * variances[item] @ partners.T
            found[np.ix_(first + shared, first + shared)] += both / count
        return found

    def change(self, curves: Curves, moved: Curves) -> tuple[np.ndarray, np.ndarray]:
        """Return the change in the codes' shares, and in each product through its first item."""
        products = (moved.means - curves.means) @ curves.means.T / curves.means.shape[1]
        return (moved.chances - curves.chances).mean(axis=1), products

    def by_values(self, items: Items, points: np.ndarray, curves: Curves) -> np.ndarray:
        """Return moments x the items' values of derivatives."""
        itemset, first, pairs = self.itemset, self.codes.size, np.arange(self.one.size)
        found = np.zeros((self.size, itemset.n_values + 1))
        steps = 1e-7 / np.where(itemset.kinds == "slope", 1 + np.abs(points).max(), 1.0)
        steps[items.values + steps > itemset.supports[1]] *= -1
        # No curve depends on another item's values, so all items move at once.
        for column in range(itemset.column_of_value.max() + 1):
            chosen = itemset.column_of_value == column
            moved = self.curves(Items(itemset, items.values + steps * chosen), points)
            shares, products = self.change(curves, moved)
            place = np.full(itemset.size, -1)
            place[itemset.item_of_value[chosen]] = np.flatnonzero(chosen)
            found[np.arange(first), place[itemset.item_of_code[self.codes]]] = shares[self.codes]
            for item, partner in ((self.one, self.other), (self.other, self.one)):
                found[first + pairs, place[item]] = products[item, partner]
        return found[:, :-1] / steps

    def by_move(
        self, items: Items, points: np.ndarray, curves: Curves, move: np.ndarray
    ) -> np.ndarray:
        """Return the moments' derivatives as the points move so."""
        step = 1e-7 * points.std() / np.abs(move).max(axis=1).mean()
        shares, products = self.change(curves, self.curves(items, points + step * move))
        return self.flat(shares, products + products.T) / step
