"""Which integrator serves some items and their population."""

from pmcore._data.stores import Store
from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet
from pmcore._families.scales import MOST_SCALES
from pmcore._passes.tables import ItemCoreset
from pmcore._persons.factors import OnFactors
from pmcore._persons.grid import AtModes, JointPrior, OnGrid
from pmcore._persons.integrator import Integrator
from pmcore._persons.latent import Latent
from pmcore._persons.nodes import OnNodes
from pmcore._persons.population import MultiNormal, Normal, Population
from pmcore._persons.predictor_nodes import OnPredictorNodes
from pmcore._persons.scales import FEW_SCALES, Accuracy, OnScales
from pmcore._persons.shared_nodes import OnSharedNodes, PackedStore

# Up to about so many items a scale, a site for each item is quicker than one for each scale.
_SHORT_SCALE = 12


def has_grids(itemset: ItemSet, population: Population, most: int = MOST_SCALES) -> bool:
    """Tell whether the integrator finds each person's mass on a grid for every scale.

    It does not if items load on several scales, or if normal scales are more than ``most``.
    """
    many = isinstance(population, MultiNormal) and itemset.n_scales > most
    return not (itemset.has_slope_vectors or (many and itemset.has_predictors))


def integrator_for(
    items: Items,
    population: Population,
    accuracy: Accuracy | None = None,
    *,
    joint: JointPrior | None = None,
    subset: ItemCoreset | None = None,
    sums_only: bool = False,
    store: Store | None = None,
) -> Integrator:
    """Return the integrator, whose nodes cover wherever these persons can end up.

    With a ``joint`` prior, abilities are put at their modes, which may be found from a ``subset``
    of the items. With ``sums_only``, it need serve only integrals, and no modes or draws. If
    it will read one ``store`` alone, it may suit that.
    """
    if isinstance(population, Latent):
        kind = OnPredictorNodes if items.set.has_slope_vectors else OnNodes
        return kind.of(items, population, accuracy if isinstance(accuracy, int) else None)
    if isinstance(population, MultiNormal):
        itemset = items.set
        is_long = itemset.size > _SHORT_SCALE * itemset.n_scales
        by_scale = accuracy is None or (accuracy == "rough" and is_long)
        most = MOST_SCALES if by_scale else FEW_SCALES
        if not has_grids(itemset, population, most):
            return OnFactors.of(items, population, accuracy)
        return OnScales.of(items, population, accuracy)
    assert isinstance(population, Normal)
    if joint is not None:
        return AtModes.under(items, population, joint, subset)
    if isinstance(store, PackedStore):
        return OnSharedNodes.for_store(items, population, store)
    return OnGrid.of(items, population, sums_only=sums_only)
