"""Simulation-based calibration of NUTS and of the Laplace draws.

If the truth is drawn from the prior and the data from the truth, then its rank among the posterior's
draws is uniform. The truths and the data come from NumPy and SciPy alone. `-s` shows the figures.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import coinfect_jax as cj

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::coinfect_jax.errors.CoinfectWarning"),
]

REPLICATES, DRAWS, THINNING = 200, 99, 4
CHANCE = 0.01  # that a check fails an exact sampler
KNOTS, DAYS = np.arange(0, 37, 12.0), np.arange(0, 37, 2.0)
NAMES = [*(f"beta[t={t:g}]" for t in KNOTS), "beta.walk", "k"]
MODEL = {
    "compartments": {"S": 9950, "J": 50},
    "parameters": {"beta": 0.3},
    "flows": {"infection": "S -> J: beta * J / 10000", "recovery": "J -> S: 0.2"},
}


def simulate(random):
    """The truth, in the order of `NAMES`, and the cases."""
    first, step, k = random.lognormal(np.log([0.3, 0.15, 20]), [0.2, 0.4, 0.5])
    beta = first * np.exp(np.r_[0, random.normal(0, step, len(KNOTS) - 1)].cumsum())

    def slopes(t, y):
        infection = np.interp(t, KNOTS, beta) * (10000 - y[0]) * y[0] / 10000
        return [infection - 0.2 * y[0], infection]

    means = np.diff(integrate.odeint(slopes, [50, 0], DAYS, tfirst=True)[:, 1])
    return np.r_[beta, step, k], random.negative_binomial(k, k / (k + means))


def study_of(model, cases):
    table = pd.DataFrame({"day": DAYS[1:], "cases": cases})
    rows = {"file": table, "time": "day", "value": "cases", "kind": "incidence"}
    return cj.build_study(
        model=model,
        until=36,
        estimate={
            "beta": {"prior": "lognormal(0.3, 0.2)", "every": 12, "walk": "lognormal(0.15, 0.4)"},
            "k": "lognormal(20, 0.5)",
        },
        observe={"cases": rows | {"mean": "infection", "noise": "negative_binomial(k)"}},
    )


def ranks_in(seed, model):
    """By method, how many draws lie below the truth of each unknown."""
    truth, cases = simulate(np.random.default_rng(seed))
    study, found = study_of(model, cases), {}
    fit = cj.fit(study, starts=1)
    assert fit.estimates["k"] > 1, "the model is not the one that made the data"
    for method, every in (("nuts", THINNING), ("laplace", 1)):
        posterior = cj.sample(
            study, fit=fit, method=method, chains=1, draws=DRAWS * every, seed=seed
        )
        draws = np.column_stack([posterior[name][0] for name in ("beta", "beta.walk", "k")])
        found[method] = (draws[::every] < truth).sum(axis=0)
    return found


@pytest.fixture(scope="module")
def ranks():
    """The studies differ only in their data, so they share their compiled code."""
    model = cj.build(MODEL)
    replicates = [ranks_in(seed, model) for seed in range(REPLICATES)]
    return {method: np.array([each[method] for each in replicates]) for method in replicates[0]}


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_ranks_are_uniform(ranks, method):
    counts = [np.bincount(own * 10 // (DRAWS + 1), minlength=10) for own in ranks[method].T]
    chances = stats.chisquare(counts, axis=1).pvalue
    print(method, dict(zip(NAMES, chances.round(4).tolist(), strict=True)))
    assert chances.min() > CHANCE / len(NAMES)


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_intervals_of_90_percent_cover_90_percent(ranks, method):
    shares = (ranks[method] + 0.5) / (DRAWS + 1)
    covered = ((shares > 0.05) & (shares < 0.95)).sum(axis=0)
    print(method, dict(zip(NAMES, (covered / REPLICATES).tolist(), strict=True)))
    low, high = stats.binom.interval(1 - CHANCE / len(NAMES), REPLICATES, 0.9)
    assert low <= covered.min() and covered.max() <= high
