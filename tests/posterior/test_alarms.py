"""Good draws of many parameters pass, and each kind of bad draws does not."""

import numpy as np
import pytest
from scipy import signal

from pmcore._posterior.checks.alarms import sampler_health, width_errors, wrong_widths
from pmcore._posterior.checks.check import _judged


def chains(seed, size, draws=300, memory=0.4):
    noise = np.random.default_rng(seed).normal(size=(4, draws + 50, size))
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=1)[:, 50:]


@pytest.mark.parametrize("seed", range(4))
def test_chance_r_hats_among_many_parameters_pass(seed):
    health = sampler_health(chains(seed, 100))
    assert health.r_hat.max() > 1.01
    assert not health.unmixed.any()


@pytest.mark.parametrize(
    "fault",
    [lambda z: z + 0.5, lambda z: 1.7 * z, lambda z: z + np.linspace(-1, 1, z.size), np.zeros_like],
    ids=["shifted", "wider", "drifting", "stuck"],
)
def test_one_bad_chain_of_one_parameter_fails(fault):
    draws = chains(0, 40, draws=1000)
    draws[2, :, 7] = fault(draws[2, :, 7])
    assert np.flatnonzero(sampler_health(draws).unmixed).tolist() == [7]


def test_an_sd_that_a_few_draws_decide_fails():
    draws = chains(0, 40, draws=1000)
    draws[..., 7] = np.exp(2 * draws[..., 7])
    health = sampler_health(draws)
    assert health.ess[7] > 1000
    assert np.flatnonzero(health.unsure_sd).tolist() == [7]


def test_the_errors_of_sds_are_their_scatter():
    draws = chains(0, 200)
    assert width_errors(draws).mean() == pytest.approx(draws.std(axis=(0, 1)).std(), rel=0.15)


def test_noise_cannot_excuse_a_far_ratio():
    ratios = np.array([1.16, 1.16, 1.3, 0.7])
    assert wrong_widths(ratios, np.array([0, 0.03, 9, 9])).tolist() == [True, False, True, True]


@pytest.mark.parametrize(
    ("shift", "ratio", "everywhere", "refused"),
    [(0, 1.08, True, False), (1, 1, False, True), (0.2, 1, True, True), (0, 0.7, False, True)],
)
def test_gaps_from_the_full_data(shift, ratio, everywhere, refused):
    offsets, noise = np.random.default_rng(0).normal(size=(2, 50, 200))
    offsets -= offsets.mean(axis=0)
    where = everywhere | (np.arange(200) == 0)
    assert _judged(0.4 * noise + where * (offsets * (1 - ratio**2) - shift), offsets)[3] == refused
