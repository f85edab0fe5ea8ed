"""Nothing that `prove` proves has a counterexample, and each witness is one. The oracle is SciPy."""

import numpy as np
import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import coinfect_jax as cj

pytestmark = pytest.mark.filterwarnings("ignore::coinfect_jax.errors.CoinfectWarning")

NAMES = ["S", "V", "E", "I", "R", "J", "IJ"]
OPTIONAL = [("S", "V"), ("V", "S"), ("R", "S"), ("I", "S"), ("I", "E"), ("R", "I"), ("I", None)]


def random_arrows(random):
    """Each is a source, a target, a rate, and any infectious compartments that multiply it."""

    def rate():
        return float(f"{10 ** random.uniform(-1.3, 0):.2g}")

    arrows = [(None, "S", 50.0, ()), *((name, None, 0.05, ()) for name in NAMES)]
    arrows += [(a, b, rate(), ()) for a, b in [("E", "I"), ("I", "R"), ("J", "S"), ("IJ", "I")]]
    arrows += [(a, b, rate(), ()) for a, b in OPTIONAL if random.random() < 0.25]
    first, second = ("I", "IJ"), ("J", "IJ")
    arrows += [("S", "E", 1.5 * rate(), first), ("S", "J", rate(), second)]
    contacts = [("V", "E", first), ("R", "E", first), ("E", "I", first), ("S", "I", first)]
    contacts += [("I", "IJ", second), ("J", "IJ", first)]
    return arrows + [(a, b, 3 * rate(), by) for a, b, by in contacts if random.random() < 0.3]


def field_of(arrows, is_standard):
    def field(_, y):
        y = np.maximum(y, 0)  # a solver's error below 0 would grow as infection does
        sizes, change = dict(zip(NAMES, y, strict=True)), dict.fromkeys([*NAMES, None], 0.0)
        for source, target, rate, by in arrows:
            force = sum(sizes[c] for c in by) / (sum(y) if is_standard else 1000) if by else 1
            flux = rate * force * sizes.get(source, 1)
            change[source] -= flux
            change[target] += flux
        return np.array([change[name] for name in NAMES])

    return field


def model_of(arrows, is_standard):
    flows = {
        f"f{i}": f"{source or ''} -> {target or ''}: k{i}"
        + (f" * ({' + '.join(by)}) / {'N' if is_standard else 1000}" if by else "")
        for i, (source, target, _, by) in enumerate(arrows)
    }
    relapses = any(arrow[:2] == ("R", "I") for arrow in arrows)
    return cj.build(
        compartments=dict.fromkeys(NAMES, 1) | {"S": 900},
        diseases={"a": ["E", "I", "IJ", *["R"] * relapses], "b": ["J", "IJ"]},
        parameters={f"k{i}": arrow[2] for i, arrow in enumerate(arrows)},
        flows=flows,
    )


def ends_of(field, present, random):
    kept = np.isin(NAMES, present)  # or the solver's rounding would seed the absent disease
    starts = 10 ** random.uniform(-1, 3.5, (4, len(NAMES))) * kept
    options = {"method": "LSODA", "rtol": 1e-8, "atol": 1e-12}
    runs = (solve_ivp(lambda t, y: field(t, y * kept), (0, 1e5), y, **options) for y in starts)
    return np.array([run.y[:, -1] for run in runs])


def check(seed):
    random = np.random.default_rng(seed)
    arrows, is_standard = random_arrows(random), random.random() < 0.6
    model = model_of(arrows, is_standard)
    proofs, field = cj.prove(model), field_of(arrows, is_standard)
    assert proofs.positive.verdict == proofs.bounded.verdict == "proved"
    cases = [(model, proofs.disease_free, proofs.endemic)] + [
        (cj.submodel(model, d), proofs.disease_free_by_disease[d], proofs.endemic_by_disease[d])
        for d in model.diseases
    ]
    for own, free, endemic in cases:
        event(f"{free.verdict}, {endemic and endemic.verdict}")
        ends = ends_of(field, own.compartments, random)
        assert ends.sum(axis=1).max() <= proofs.bounded.bounds["N"] * (1 + 1e-6)
        if free.verdict == "proved":
            assert np.abs(ends[:, np.isin(NAMES, own.diagram.infected)]).max() < 1e-6
            np.testing.assert_allclose(ends, ends[[0] * len(ends)], atol=1e-3)
        for claim in (free, endemic):
            if claim and claim.state and claim.verdict != "undecided":
                state = np.array([claim.state.get(name, 0.0) for name in NAMES])
                np.testing.assert_allclose(field(0, state), 0, atol=1e-6)
        if endemic and endemic.verdict == "proved":
            expected = [[endemic.state.get(name, 0.0) for name in NAMES]] * len(ends)
            np.testing.assert_allclose(ends, expected, rtol=1e-4, atol=1e-4)


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_no_verdict_has_a_counterexample(seed):
    check(seed)


@pytest.mark.slow
@settings(max_examples=200)
@given(st.integers(0, 10**9))
def test_no_verdict_of_many_has_a_counterexample(seed):
    check(seed)
