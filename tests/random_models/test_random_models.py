"""Random models give the reference's results, however they are written.

A failure prints the model file. Each seed is a test of its own, so `-n` or `-k` can split the slow
ones: `pytest tests/random_models -m slow -k shard3`, or `-k seed042`.
"""

import warnings
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from random import Random

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from records import Recipe, Spelling, tables, toml
from reference import NEUTRAL, Reference
from strategy import Case, cases, random_case

import coinfect_jax as cj

TIMES = np.array([0.0, 0.3, 1, 3, 8, 20])
CHANGES = ["renamed", "reordered", "rescaled", "toml", "sbml"]


@dataclass
class Written:
    """The package's model of one spelling, and its results in the reference's order and units."""

    recipe: Recipe
    spelling: Spelling
    model: cj.Model

    @cached_property
    def places(self):
        """Where each of the reference's states is in the model's."""
        order, width = self.spelling.ordered(self.recipe.compartments), self.recipe.width
        return [order.index(c) * width + g for c in self.recipe.compartments for g in range(width)]

    @cached_property
    def sizes(self):
        units = [self.spelling.units[c.population] for c in self.recipe.compartments.values()]
        return np.repeat(units, self.recipe.width)

    @property
    def duration(self):
        return self.spelling.units["time"]

    def natural(self, state):
        state = list(state.values()) if isinstance(state, dict) else state
        return np.ravel(state)[self.places] / self.sizes

    def change_at(self, y):
        state = np.zeros(len(y))
        state[self.places] = y * self.sizes
        state = state.reshape(self.model.initial_state().shape)
        return self.natural(self.model.vector_field(0.0, state, None)) * self.duration

    @cached_property
    def states(self):
        run = cj.simulate(self.model, TIMES * self.duration)
        return np.array([self.natural(state) for state in np.asarray(run.states)])

    @cached_property
    def analysed(self):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", cj.CoinfectWarning)
            return cj.analyse(self.model), [str(warning.message) for warning in caught]

    @property
    def analysis(self):
        return self.analysed[0]

    @property
    def equilibria(self):
        return [self.natural(equilibrium.state) for equilibrium in self.analysis.equilibria]

    def by_disease(self, numbers):
        return {d: defined(numbers[self.spelling.name(d)]) for d in self.recipe.diseases}


def defined(number):
    return None if number is None or np.isnan(number) else float(number)


def near(expected):
    return None if expected is None else pytest.approx(expected, rel=1e-5, abs=1e-9)


def matches(y, states):
    return [i for i, other in enumerate(states) if np.allclose(y, other, rtol=1e-5, atol=1e-7)]


@contextmanager
def showing(recipe, spelling, title="The model"):
    try:
        yield
    except Exception as error:
        error.add_note(f"\n# {title}\n{toml(recipe, spelling)}")
        raise


def build(recipe, spelling):
    return Written(recipe, spelling, cj.build(tables(recipe, spelling)))


@contextmanager
def changed(original: Written, case: Case, change: str, folder):
    """The same model, spelt in another way or read back from a file."""
    if change in ("toml", "sbml"):
        with showing(case.recipe, case.spelling, f"It failed after a round trip through {change}"):
            path = folder / f"model.{change}"
            text = original.model.to_toml() if change == "toml" else cj.to_sbml(original.model)
            path.write_text(text, "utf-8")
            yield Written(case.recipe, case.spelling, cj.load(path))
    else:
        with showing(case.recipe, getattr(case, change), f"It failed once {change}, as this"):
            yield build(case.recipe, getattr(case, change))


def check_run(written: Written, reference: Reference):
    recipe, spelling = written.recipe, written.spelling
    states, derivatives = reference.run(TIMES)
    assert_allclose(written.states, states, rtol=1e-5, atol=1e-9, err_msg="the trajectory")

    found = cj.sensitivities(written.model, TIMES * written.duration)
    for i, (name, group) in enumerate(reference.states + reference.parameters):
        if name in recipe.compartments:
            label, dimension = f"{name}(0)", {recipe.compartments[name].population: 1}
        else:
            label, dimension = name, recipe.parameters[name].dimension
        label += f"[{recipe.groups[group]}]" if recipe.groups and group is not None else ""
        rows = found.sel(parameter=label).values * spelling.factor(dimension)
        expected = derivatives[:, :, i]
        assert_allclose(
            [written.natural(row) for row in rows],
            expected,
            rtol=1e-4,
            atol=1e-5 * np.abs(expected).max() + 1e-9,
            err_msg=f"the derivatives by {label}",
        )


def check_r0(written: Written, reference: Reference):
    analysis, r0 = written.analysis, reference.r0()
    assert written.natural(analysis.disease_free_state) == near(reference.disease_free())
    assert defined(analysis.r0) == near(r0)
    own = {disease: reference.own_r0(disease) for disease in written.recipe.diseases}
    assert written.by_disease(analysis.r0_by_disease) == near(own)
    if r0 is None:
        with pytest.raises(cj.NotApplicableError):
            cj.r0(written.model)
        return
    for name in written.recipe.parameters:
        parts = [x for label, x in analysis.r0_elasticities.items() if label.split("[")[0] == name]
        assert sum(parts) == pytest.approx(reference.r0_elasticity(name), rel=1e-3, abs=1e-4), name


def check_submodel(written: Written, reference: Reference):
    """Of a strain that turns into another, since each sub-model has to be compiled."""
    for arrow in written.recipe.flows.get("conversion", []):
        (disease,) = written.recipe.compartments[arrow.source].carries
        if (expected := reference.own_r0(disease)) is not None:
            assert float(cj.r0(cj.submodel(written.model, disease))) == near(expected)


def check_equilibria(written: Written, reference: Reference):
    listed = written.equilibria
    for equilibrium, y in zip(written.analysis.equilibria, listed, strict=True):
        assert y.min() >= 0 and reference.imbalance(y) < 1e-6, f"no root: {equilibrium.state}"
        assert len(matches(y, listed)) == 1, f"listed twice: {equilibrium.state}"
        assert set(equilibrium.diseases) == reference.present(y), equilibrium.state
        if abs(growth := reference.growth(y)) > NEUTRAL:
            assert equilibrium.stable == (growth < 0), equilibrium.state
            assert equilibrium.growth * written.duration == near(growth), equilibrium.state
    for y in [reference.disease_free(), *reference.reached_equilibria()]:
        assert matches(y, listed), f"not listed: {(y * written.sizes).tolist()}"


def check_invasion(written: Written, reference: Reference):
    """At the listed equilibria, which `check_equilibria` vouches for."""
    for disease, number in written.by_disease(written.analysis.invasion).items():
        endemic = [y for y in written.equilibria if reference.present(y)]
        residents = [y for y in endemic if disease not in reference.present(y)]
        stable = [y for y in residents if reference.growth(y, [disease]) < -NEUTRAL]
        allowed = [reference.invasion_number(disease, y) for y in stable or residents] or [None]
        assert number in [near(x) for x in allowed], f"the invasion number of {disease}"


def check_warnings(written: Written, reference: Reference):
    if reference.r0() is not None and not any(map(reference.is_degenerate, written.equilibria)):
        assert written.analysed[1] == []


def check_same(other: Written, original: Written):
    assert_allclose(other.states, original.states, rtol=1e-5, atol=1e-9, err_msg="the trajectory")
    a, b = other.analysis, original.analysis
    assert defined(a.r0) == near(defined(b.r0))
    assert other.by_disease(a.r0_by_disease) == near(original.by_disease(b.r0_by_disease))
    assert other.by_disease(a.invasion) == near(original.by_disease(b.invasion))
    assert len(a.equilibria) == len(b.equilibria)
    for equilibrium, y in zip(b.equilibria, original.equilibria, strict=True):
        same = [a.equilibria[i].stable for i in matches(y, other.equilibria)]
        assert same == [equilibrium.stable], equilibrium.state


CHECKS = [check_run, check_r0, check_submodel, check_equilibria, check_invasion, check_warnings]


def check_case(case: Case, change: str, folder):
    """Reports every check that fails, so that one fault does not hide another."""
    jax.clear_caches()  # a process may hold only so many compiled kernels
    with showing(case.recipe, case.spelling):
        original, reference = build(case.recipe, case.spelling), Reference(case.recipe)

        def check_change(original, _):
            with changed(original, case, change, folder) as other:
                check_same(other, original)

        failures = []
        for check in [*CHECKS, check_change]:
            try:
                check(original, reference)
            except AssertionError as failure:
                failures.append(failure)
        if failures:
            raise ExceptionGroup("the results differ", failures)


@settings(max_examples=15)
@given(case=cases())
def test_every_spelling_has_the_equations_of_the_reference(case, tmp_path):
    reference = Reference(case.recipe)
    y = np.random.default_rng(0).uniform(0.1, 1, len(reference.states))
    with showing(case.recipe, case.spelling):
        original = build(case.recipe, case.spelling)
        for change in CHANGES:
            with changed(original, case, change, tmp_path) as other:
                assert_allclose(other.natural(other.model.initial_state()), reference.start)
                assert_allclose(other.change_at(y), reference.field(y), rtol=1e-9, atol=1e-12)


QUICK = [0, 1, 2]


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(
            seed,
            id=f"shard{seed // 25}-seed{seed:03}",
            marks=() if seed in QUICK else pytest.mark.slow,
        )
        for seed in range(200)
    ],
)
def test_a_random_model_has_the_results_of_the_reference(seed, tmp_path):
    check_case(random_case(Random(seed)), CHANGES[seed % len(CHANGES)], tmp_path)
