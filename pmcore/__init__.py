"""Item response theory for very large data in PyMC, through calibrated coresets."""

from importlib.metadata import version as _version

from pmcore._coresets.sampling import build_coreset
from pmcore._data.convert import as_responses
from pmcore._data.read import read_responses
from pmcore._data.responses import Responses
from pmcore._diagnostics.compare import compare
from pmcore._diagnostics.theory import coreset_epsilon, mu_complexity
from pmcore._families.base import Family
from pmcore._families.simulate import simulate
from pmcore._families.tables.read import read_items
from pmcore._fitting.find_map import find_map
from pmcore._fitting.robust import robust_errors
from pmcore._models.building.builders import irt_model, one_pl, three_pl, two_pl
from pmcore._models.likelihoods.distributions import IRT, MarginalIRT
from pmcore._ops.loglik import weighted_loglik
from pmcore._passes.threads import set_threads
from pmcore._plots.agreement import plot_ability_agreement, plot_error_by_size, plot_item_bias
from pmcore._plots.dif import plot_dif
from pmcore._plots.fitting import plot_convergence, plot_weights
from pmcore._plots.items import plot_information, plot_item_curves
from pmcore._plots.loadings import plot_loadings
from pmcore._plots.parameters import plot_density, plot_forest
from pmcore._posterior.checks.check import check_posterior
from pmcore._posterior.compose import coreset_model
from pmcore._posterior.predictive.abilities import sample_abilities
from pmcore._posterior.predictive.answers import sample_predictive
from pmcore._posterior.predictive.check import predictive_check
from pmcore._posterior.predictive.pointwise import compute_log_likelihood
from pmcore._posterior.sample import sample
from pmcore._results.format import load
from pmcore._results.rotation.rotate import rotate
from pmcore._scoring.dif import dif_table
from pmcore._scoring.goodness import item_fit, local_dependence
from pmcore._scoring.model_fit import model_fit
from pmcore._scoring.parameters import parameter_table
from pmcore._scoring.predict import predict
from pmcore._scoring.score import score
from pmcore._scoring.tables import fit_summary, item_table

__version__ = _version("pmcore")

__all__ = [
    "IRT",
    "Family",
    "MarginalIRT",
    "Responses",
    "as_responses",
    "build_coreset",
    "check_posterior",
    "compare",
    "compute_log_likelihood",
    "coreset_epsilon",
    "coreset_model",
    "dif_table",
    "find_map",
    "fit_summary",
    "irt_model",
    "item_fit",
    "item_table",
    "load",
    "local_dependence",
    "model_fit",
    "mu_complexity",
    "one_pl",
    "parameter_table",
    "plot_ability_agreement",
    "plot_convergence",
    "plot_density",
    "plot_dif",
    "plot_error_by_size",
    "plot_forest",
    "plot_information",
    "plot_item_bias",
    "plot_item_curves",
    "plot_loadings",
    "plot_weights",
    "predict",
    "predictive_check",
    "read_items",
    "read_responses",
    "robust_errors",
    "rotate",
    "sample",
    "sample_abilities",
    "sample_predictive",
    "score",
    "set_threads",
    "simulate",
    "three_pl",
    "two_pl",
    "weighted_loglik",
]
