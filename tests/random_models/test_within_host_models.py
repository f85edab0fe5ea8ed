"""Equilibria, their stability and invasion numbers of random within-host models, against SciPy.

Set COINFECT_FIRST_SEED for models that have not been tried before.
"""

import os

import numpy as np
import pytest
from within_host import Reference, random_host, random_units

import coinfect_jax as cj

FIRST_SEED = int(os.environ.get("COINFECT_FIRST_SEED", "0"))
QUICK, SLOW = 4, 120
NEUTRAL = 1e-7  # a growth rate this near 0 has no sign to compare


def model_of(host, units, random):
    # A response that starts empty must be searched all the same.
    start = {name: float(random.choice([0, 1e-3, 1, 100])) for name in host.names}
    start["x"] = 50 * units["x"]
    return cj.build(compartments=start, diseases=host.viruses, equations=host.equations(units))


def matches(y, listed, tolerance):
    return [i for i, other in enumerate(listed) if np.allclose(y, other, rtol=tolerance, atol=0)]


def check_each_listed(analysis, listed, reference):
    for equilibrium, y in zip(analysis.equilibria, listed, strict=True):
        assert y.min() >= 0 and reference.is_at_rest(y), f"no root: {equilibrium.state}"
        assert len(matches(y, listed, 1e-5)) == 1, f"listed twice: {equilibrium.state}"
        growth = reference.growth(y)
        assert equilibrium.growth == pytest.approx(growth, rel=1e-5, abs=NEUTRAL)
        if abs(growth) > NEUTRAL:
            assert equilibrium.stable == (growth < 0)
        dividing = [response[0] for response in reference.host.responses]
        empty = {name for name in dividing if equilibrium.state[name] == 0}
        assert set(equilibrium.lacks) - {"x"} == empty


def check_invasion(analysis, listed, reference):
    viruses = reference.host.viruses
    for virus, stages in viruses.items():
        infected = reference.mask([name for each in viruses.values() for name in each])
        residents = [y for y in listed if y[infected].any() and not y[reference.mask(stages)].any()]
        stable = [y for y in residents if reference.growth(y, without=stages) < 0]
        numbers = [reference.invasion_number(virus, y) for y in stable or residents]
        if numbers:
            assert analysis.invasion[virus] in [pytest.approx(number) for number in numbers]
        else:
            assert analysis.invasion[virus] is None


def check(seed):
    random = np.random.default_rng(seed)
    host = random_host(random)
    reference = Reference(host)
    units = random_units(host, random)
    analysis = cj.analyse(model_of(host, units, random))
    listed = []
    for equilibrium in analysis.equilibria:
        listed.append(np.array([equilibrium.state[name] / units[name] for name in host.names]))

    check_each_listed(analysis, listed, reference)
    check_invasion(analysis, listed, reference)
    with np.errstate(all="ignore"):
        roots, end = reference.roots(random), reference.end_of_a_run(random)
    assert roots
    for y in roots:
        assert matches(y, listed, 1e-4), f"not listed: {y} of {host.names}"
    if end is not None:
        reached = matches(end, listed, 1e-3)
        assert reached, f"a run ends at {end}, which is not listed"
        assert analysis.equilibria[reached[0]].stable


@pytest.mark.parametrize("seed", range(FIRST_SEED, FIRST_SEED + QUICK))
def test_equilibria_agree_with_scipy(seed):
    check(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(FIRST_SEED + QUICK, FIRST_SEED + QUICK + SLOW))
def test_equilibria_of_many_agree_with_scipy(seed):
    check(seed)
