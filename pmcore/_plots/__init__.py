"""Figures of results. Each function returns a matplotlib Figure in the active style."""

from pmcore._plots.agreement import plot_ability_agreement, plot_error_by_size, plot_item_bias
from pmcore._plots.fitting import plot_convergence, plot_weights
from pmcore._plots.items import plot_information, plot_item_curves
from pmcore._plots.parameters import plot_density, plot_forest

__all__ = [
    "plot_ability_agreement",
    "plot_convergence",
    "plot_density",
    "plot_error_by_size",
    "plot_forest",
    "plot_information",
    "plot_item_bias",
    "plot_item_curves",
    "plot_weights",
]
