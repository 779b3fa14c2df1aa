"""Item response theory for very large data in PyMC, through calibrated coresets."""

from pmcore._coresets.sampling import build_coreset
from pmcore._data.convert import as_responses
from pmcore._data.read import read_responses
from pmcore._data.responses import Responses
from pmcore._data.simulate import simulate
from pmcore._fitting.find_map import find_map
from pmcore._models.builders import one_pl, three_pl, two_pl
from pmcore._models.distributions import IRT, MarginalIRT
from pmcore._ops.loglik import weighted_loglik
from pmcore._passes.threads import set_threads
from pmcore._results.format import load
from pmcore._posterior.check import check_posterior
from pmcore._posterior.compose import compute_log_likelihood, coreset_model, sample_predictive
from pmcore._posterior.sample import sample
from pmcore._results.score import score
from pmcore._results.tables import fit_summary, item_table
from pmcore._diagnostics.compare import compare
