"""Random models give the reference's results, however they are written.

The reference knows nothing of names, order, units or formats, so a model that agrees with it after
one of `CHANGES` was not altered by that change. This needs one analysis where a pair would need two.

A failure prints the model file. Each seed is a test of its own, so `-n` or `-k` can split the slow
ones: `pytest tests/random_models -m slow -k shard3`, or `-k seed042`. For models that have never been
tried, set COINFECT_FIRST_SEED to some thousands.
"""

import os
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
EXPORTS = {"toml": cj.Model.to_toml, "sbml": cj.to_sbml}
CHANGES = ["renamed", "reordered", "rescaled", *EXPORTS, "equations"]


@dataclass
class Written:
    """The package's model of one spelling, and its results in the reference's order and units."""

    recipe: Recipe
    spelling: Spelling
    model: cj.Model

    def entries(self, names, spares=False):
        """(compartment, stage, group). A model's state has spare entries, unless it came from SBML."""
        recipe = self.recipe
        return [
            (c, stage, g)
            for c in names
            for stage in range(recipe.stage_count(c))
            for g in (range(recipe.width) if spares else recipe.groups_of(c))
        ]

    @cached_property
    def places(self):
        """Where each of the reference's states is in the model's."""
        own = self.entries(self.spelling.ordered(self.recipe.compartments), bool(self.model.groups))
        return [own.index(entry) for entry in self.entries(self.recipe.compartments)]

    @cached_property
    def sizes(self):
        compartments, units = self.recipe.compartments, self.spelling.units
        return np.array([units[compartments[c].population] for c, *_ in self.entries(compartments)])

    def totals(self, y):
        """The reference's state by the model's columns, each in its natural unit."""
        found = {}
        for (c, _, g), x in zip(self.entries(self.recipe.compartments), y, strict=True):
            found[self.label(c, g)] = found.get(self.label(c, g), 0) + x
        return found

    def in_natural_units(self, columns):
        entries = self.entries(self.recipe.compartments)
        units = {self.label(c, g): x for (c, _, g), x in zip(entries, self.sizes, strict=True)}
        return {key: x / units[key] for key, x in columns.items()}

    @property
    def duration(self):
        return self.spelling.units["time"]

    def natural(self, state):
        return np.ravel(state)[self.places] / self.sizes

    def change_at(self, y):
        state = np.zeros(self.model.initial_state().size)
        state[self.places] = y * self.sizes
        state = state.reshape(self.model.initial_state().shape)
        return self.natural(self.model.vector_field(0.0, state, None)) * self.duration

    @cached_property
    def states(self):
        return self.states_at(TIMES)

    def states_at(self, times, **options):
        with troughs_allowed():
            run = cj.simulate(self.model, times * self.duration, **options)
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
        return [self.natural(equilibrium.vector) for equilibrium in self.analysis.equilibria]

    def label(self, name, group, ending=""):
        """SBML has no groups, so it makes them part of the name."""
        is_whole = name in self.recipe.compartments and len(self.recipe.groups_of(name)) == 1
        name = self.spelling.name(name)
        if group is None or is_whole or not self.recipe.groups:
            return name + ending
        group = self.recipe.groups[group]
        return f"{name}{ending}[{group}]" if self.model.groups else f"{name}_{group}{ending}"

    def by_disease(self, numbers):
        return {d: defined(numbers[self.spelling.name(d)]) for d in self.recipe.diseases}


@contextmanager
def troughs_allowed():
    """In random units, a population of 1,000 may well have under one case for a while."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* falls below one person", cj.CoinfectWarning)
        yield


def defined(number):
    return None if number is None or np.isnan(number) else float(number)


def near(expected):
    """A number that is not defined equals only another such."""
    if isinstance(expected, dict):
        return {key: near(value) for key, value in expected.items()}
    return None if expected is None else pytest.approx(expected, rel=1e-5, abs=1e-9)


def matches(y, states):
    return [i for i, other in enumerate(states) if np.allclose(y, other, rtol=1e-5, atol=1e-7)]


@contextmanager
def rewritten(case: Case, change: str | None, folder):
    """The model, spelt in another way or read back from a file. A failure within prints it."""
    spelling = case.respellings.get(change, case.spelling)
    try:
        model = cj.build(tables(case.recipe, spelling))
        if change in EXPORTS:
            path = folder / f"model.{change}"
            path.write_text(EXPORTS[change](model), "utf-8")
            model = cj.load(path)
        yield Written(case.recipe, spelling, model)
    except Exception as error:
        trip = f", before its round trip through {change}" if change in EXPORTS else ""
        error.add_note(f"\n# The model{trip}\n{toml(case.recipe, spelling)}")
        raise


def check_trajectory(written: Written, reference: Reference):
    states, _ = reference.run(TIMES)
    assert_allclose(written.states, states, rtol=1e-5, atol=1e-9, err_msg="the trajectory")


def check_derivatives(written: Written, reference: Reference):
    recipe, spelling = written.recipe, written.spelling
    _, derivatives = reference.run(TIMES)
    with troughs_allowed():
        found = cj.sensitivities(written.model, TIMES * written.duration)
    for i, (name, group) in enumerate(reference.states + reference.parameters):
        name = name.removesuffix("#0")
        if "#" in name:  # only a first stage has an initial value
            continue
        if name in recipe.compartments:
            label = written.label(name, group, "(0)")
            dimension = {recipe.compartments[name].population: 1}
        else:
            label, dimension = written.label(name, group), recipe.parameters[name].dimension
        rows = found.sel(parameter=label).values * spelling.factor(dimension)
        actual = written.in_natural_units(
            dict(zip(found["compartment"].values, rows.T, strict=True))
        )
        totals = written.totals(derivatives[:, :, i].T)
        expected = np.array(list(totals.values()))
        assert_allclose(
            [actual[column] for column in totals],
            expected,
            rtol=1e-4,
            atol=1e-5 * np.abs(expected).max() + 1e-9,
            err_msg=f"the derivatives by {label}",
        )


def check_r0(written: Written, reference: Reference):
    analysis, r0 = written.analysis, reference.r0()
    free = written.totals(reference.disease_free())
    assert written.in_natural_units(analysis.disease_free_state) == near(free)
    assert defined(analysis.r0) == near(r0)
    own = {disease: reference.own_r0(disease) for disease in written.recipe.diseases}
    assert written.by_disease(analysis.r0_by_disease) == near(own)
    if r0 is None:
        with pytest.raises(cj.NotApplicableError):
            cj.r0(written.model)
        return
    for name in written.recipe.parameters:
        labels = {written.label(name, group) for group in [None, *range(written.recipe.width)]}
        parts = [x for label, x in analysis.r0_elasticities.items() if label in labels]
        assert sum(parts) == pytest.approx(reference.r0_elasticity(name), rel=1e-3, abs=1e-4), name


def check_submodel(written: Written, reference: Reference):
    """Of a strain that turns into another, since each sub-model has to be compiled."""
    for arrow in written.recipe.flows.get("conversion", []):
        (disease,) = written.recipe.compartments[arrow.source].carries
        if (expected := reference.own_r0(disease)) is not None:
            submodel = cj.submodel(written.model, written.spelling.name(disease))
            assert float(cj.r0(submodel)) == near(expected)


def check_equilibria(written: Written, reference: Reference):
    listed = written.equilibria
    for equilibrium, y in zip(written.analysis.equilibria, listed, strict=True):
        assert y.min() >= 0 and reference.imbalance(y) < 1e-6, f"no root: {equilibrium.state}"
        assert written.in_natural_units(equilibrium.state) == near(written.totals(y))
        assert len(matches(y, listed)) == 1, f"listed twice: {equilibrium.state}"
        present = {written.spelling.name(disease) for disease in reference.present(y)}
        assert set(equilibrium.diseases) == present, equilibrium.state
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


CHECKS = [
    check_trajectory,
    check_r0,
    check_submodel,
    check_equilibria,
    check_invasion,
    check_warnings,
]


@pytest.fixture(autouse=True)
def _free_each_model():
    """A process may hold only so many compiled kernels."""
    yield
    jax.clear_caches()


def seeds(numbers, quick=()):
    """The quick seeds never change. The slow ones are counted from COINFECT_FIRST_SEED."""
    first = int(os.environ.get("COINFECT_FIRST_SEED", "0"))
    chosen = []
    for n in numbers:
        seed, marks = (n, ()) if n in quick else (first + n, pytest.mark.slow)
        chosen.append(pytest.param(seed, id=f"shard{n // 25}-seed{seed:03}", marks=marks))
    return chosen


@settings(max_examples=10)
@given(case=cases())
def test_every_spelling_has_the_equations_of_the_reference(case, tmp_path):
    reference = Reference(case.recipe)
    y = np.random.default_rng(0).uniform(0.1, 1, len(reference.states))
    for change in CHANGES:
        with rewritten(case, change, tmp_path) as written:
            assert_allclose(written.natural(written.model.initial_state()), reference.start)
            assert_allclose(written.change_at(y), reference.field(y), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("seed", seeds(range(200), quick=[4, 6, 31, 49]))
def test_a_random_model_has_the_results_of_the_reference(seed, tmp_path):
    case = random_case(Random(seed))
    checks = CHECKS if seed % 3 else [*CHECKS, check_derivatives]  # which are slow to compile
    with rewritten(case, CHANGES[seed % len(CHANGES)], tmp_path) as written:
        reference, failures = Reference(case.recipe), []
        for check in checks:
            try:
                check(written, reference)
            except AssertionError as failure:  # so that one fault does not hide another
                failures.append(failure)
        if failures:
            raise ExceptionGroup("the results differ from the reference's", failures)


@pytest.mark.parametrize("seed", seeds(range(200, 215)))
def test_rewriting_a_model_changes_none_of_its_results(seed, tmp_path):
    """This also covers unstable equilibria, which the reference can check but cannot find."""
    case = random_case(Random(seed))
    with (
        rewritten(case, None, tmp_path) as original,
        rewritten(case, CHANGES[seed % len(CHANGES)], tmp_path) as other,
    ):
        check_same(other, original)
