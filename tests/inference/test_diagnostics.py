"""Diagnostics mean the same under ArviZ 0 and 1."""

import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size
from scipy import signal, stats

from coinfect_jax.inference.diagnostics import leave_one_out, mixing


def test_tail_ess_is_that_of_the_5_and_95_percent_quantiles():
    """The chains stick only in their outer tails, so other quantiles would give far more."""
    random = np.random.default_rng(0)
    slow = signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], random.standard_normal((4, 4000)))
    draws = np.where(np.abs(slow) > 1.7, 10 * slow, random.standard_normal(slow.shape))
    halves = draws.reshape(8, -1)
    exact = min(
        effective_sample_size(1.0 * (halves <= q)) for q in np.quantile(draws, [0.05, 0.95])
    )
    assert mixing(draws[..., None])["ess_tail"][0] == pytest.approx(exact, rel=0.03)


def normal_mean(draws):
    """Ten values of sd 1, draws of their mean under a flat prior, and each one's log-likelihood."""
    random = np.random.default_rng(0)
    values = random.standard_normal(10)
    means = random.normal(values.mean(), 10**-0.5, (2, draws, 1))
    return values, means, stats.norm.logpdf(values, means)


def test_rows_that_no_unknown_affects_score_their_own_likelihood():
    values, means, varying = normal_mean(4000)
    constant, floored = np.full_like(means, -1.5), np.where(means > values.mean(), -1.0, -2.0)
    rounded = -0.5 + 1e-16 * np.sign(means)
    elpd, k = leave_one_out(means, np.concatenate([constant, rounded, floored, varying], axis=2))
    exact = stats.norm.logpdf(values, (values.sum() - values) / 9, np.sqrt(1 + 1 / 9))
    assert elpd == pytest.approx([-1.5, -0.5, -np.log((np.e + np.e**2) / 2), *exact], abs=0.02)
    assert k.max() < 0.7
    assert leave_one_out(means, constant)[0] == pytest.approx([-1.5])


def test_too_few_draws_make_every_row_doubtful():
    elpd, k = leave_one_out(*normal_mean(8)[1:])
    assert np.isfinite(elpd).all() and (k > 0.7).all()
