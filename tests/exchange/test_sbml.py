import json
import sys

import jax
import numpy as np
import pytest
from sbml_support import sbml_text
from support import assert_near_peak, sir, write

import coinfect_jax as cj

libsbml = pytest.importorskip("libsbml")


def by_roadrunner(path, names, times):
    runner = pytest.importorskip("roadrunner").RoadRunner(str(path))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-14
    runner.integrator.maximum_num_steps = 10**6
    return np.array(runner.simulate(times=list(times), selections=list(names)))


@pytest.mark.parametrize("number", [249, 716, 958, 982])
def test_biomodels_match_roadrunner(number, shared):
    path, times = shared / f"data/sbml/BIOMD0000000{number}.xml", np.linspace(0, 100, 51)
    table = cj.simulate(cj.load(path), times).to_pandas()
    assert_near_peak(table, by_roadrunner(path, table.columns, times), 1e-5)


def grouped():
    return sir(
        groups={"names": ["0-14", "15+"], "contacts": [[2, 1], [1, 3]], "ageing": [0.01]},
        parameters={
            "pi": [1, 1.2],
            "day": 20,
            "beta": {"times": [0, "day", 50], "values": [0.2, 0.1, 0.3], "shape": "linear"},
        },
        flows={"infection": "S -> I: pi * beta * mix(I / N) + 1 / sum(N)"},
    )


@pytest.mark.parametrize("name", [*cj.builtin_names(), "grouped"])
def test_exports_are_consistent_and_match_roadrunner(name, tmp_path):
    model, times = grouped() if name == "grouped" else cj.load(name), np.linspace(0, 100, 26)
    path = write(tmp_path / "model.xml", cj.to_sbml(model))
    document = libsbml.readSBMLFromFile(str(path))
    assert document.checkConsistency() == 0, document.getError(0).getMessage()
    back = cj.load(path)
    theirs = by_roadrunner(path, back.compartments, times)
    assert_near_peak(cj.simulate(model, times).to_pandas(), theirs, 1e-5)
    y = np.asarray(model.initial_state()) + 1.0
    with jax.disable_jit():
        assert np.asarray(back.vector_field(30.0, y.ravel())) == pytest.approx(
            np.ravel(model.vector_field(30.0, y))
        )
    assert back.time_unit == model.time_unit and list(back.diseases) == list(model.diseases)


def handmade(path, edit=lambda model: None):
    """Two volumes, a catalyst, stoichiometry 2, a local parameter, a boundary species and a rate rule."""
    document = libsbml.SBMLDocument(2, 4)
    model = document.createModel()

    def make(kind, math=None, within=model, **fields):
        element = getattr(within, f"create{kind}")()
        for key, value in fields.items():
            getattr(element, f"set{key}")(value)
        if math:
            element.setMath(libsbml.parseL3Formula(math))
        return element

    make("Compartment", Id="town", Size=2)
    make("Compartment", Id="well", Size=5)
    for key, home, amount in (
        ("S", "town", 99),
        ("I", "town", 1),
        ("B", "well", 0),
        ("rain", "well", 3),
    ):
        make(
            "Species",
            Id=key,
            Compartment=home,
            InitialAmount=amount,
            BoundaryCondition=key == "rain",
        )
    for key, value in {"beta": 0, "t": 0.1, "lockdown": 10, "mood": -1, "start": 0}.items():
        make("Parameter", Id=key, Value=value, Constant=key not in ("beta", "mood"))
    make("FunctionDefinition", "lambda(a, b, a * b)", Id="both")
    make("InitialAssignment", "S + I", Symbol="start")
    make(
        "AssignmentRule",
        "piecewise(0.1, time > lockdown && time - 0.5 < lockdown, 0.4)",
        Variable="beta",
    )
    make("RateRule", "-0.1 * mood - I / start", Variable="mood")
    for key, math, taken, made in (
        ("infection", "town * beta * both(S, I) / start", {"S": 1, "I": 1}, {"I": 2}),
        ("shedding", "town * t * I", {"I": 1}, {"B": 2}),
        ("washing", "t * rain * (1 - exp(-B))", {"B": 1, "rain": 1}, {}),
    ):
        reaction = make("Reaction", Id=key)
        for kind, table in (("Reactant", taken), ("Product", made)):
            for species, size in table.items():
                make(kind, within=reaction, Species=species, Stoichiometry=size)
        law = make("KineticLaw", math, reaction)
    make("Parameter", within=law, Id="t", Value=0.7)
    edit(make)
    return write(path, libsbml.writeSBMLToString(document))


def test_the_constructs_of_the_standard(tmp_path, coinfect):
    from support import by_scipy

    def field(t, y, lockdown=10):
        s, i, b, mood = y
        infections = (0.1 if lockdown < t < lockdown + 0.5 else 0.4) * s * i / 50
        return [
            -infections,
            infections - 0.1 * i,
            (0.4 * i - 0.7 * 0.6 * (1 - np.exp(-b))) / 5,
            -0.1 * mood - i / 50,
        ]

    def exact(lockdown):
        return by_scipy(
            lambda t, y: field(t, y, lockdown), [49.5, 0.5, 0, -1], times, max_step=0.1, atol=1e-12
        )

    path, times = handmade(tmp_path / "m.xml"), np.linspace(0, 30, 7)
    model = cj.load(path)
    assert_near_peak(
        cj.simulate(model, times).to_pandas()[["S", "I", "B", "mood"]], exact(10), 1e-6
    )
    slope = cj.sensitivities(model, times, parameters=["lockdown"]).sel(compartment="S")[-1, 0]
    assert float(slope) == pytest.approx((exact(10.01) - exact(9.99))[-1, 0] / 0.02, rel=1e-3)
    assert cj.load(write(tmp_path / "m.toml", model.to_toml())).compartments == model.compartments


def test_r0_of_a_published_model(shared, coinfect):
    """Lee and Lao's avian influenza: only birds transmit."""
    path = shared / "data/sbml/BIOMD0000000716.xml"
    v = cj.load(path).scope_at_start()
    found = json.loads(coinfect("analyse", path, "--disease", "flu=I_b,I_a", "--json").out)
    assert found["r0"] == pytest.approx(
        v["beta_b"] * v["LAMBDA_b"] / v["mu_b"] / (v["mu_b"] + v["delta_b"]), rel=1e-8
    )


def test_differential_equations_become_arrows():
    from coinfect_jax.core.parsing import parse
    from coinfect_jax.exchange.sbml.arrows import of_equations
    from coinfect_jax.support.document import Location

    slopes = {
        "S": "-(1 - u) * S * I",
        "I": "I * S * (1 - u) - (g + m) * I",
        "R": "p * g * I - 2",
        "D": "(1 - p) * g * I",
    }
    arrows = of_equations({key: parse(text, Location("test")) for key, text in slopes.items()}, {})
    assert [f"{ends}: {rate}" for ends, rate in arrows] == [
        "S -> I: I * (1 - u)",
        "I -> R: p * g",
        "I -> D: (1 - p) * g",
        "I -> : m",
        "-> R: -2",
    ]


def test_terms_that_agree_only_at_small_values_are_not_paired(tmp_path):
    path, times = tmp_path / "m.xml", np.linspace(0, 100, 6)
    rules = {
        "S": "-k * S * I",
        "I": "k * S * min(I, 10) - 0.01 * I",
        "R": "0.01 * I * (1 - 0.5 / (1 + exp(60 - time)))",
    }
    start = {"S": 1000, "I": 100, "R": 0}
    write(path, sbml_text(species=start, parameters={"k": 1e-3}, rate_rules=rules))
    ours = cj.simulate(cj.load(path), times).to_pandas()[list(start)]
    assert_near_peak(ours, by_roadrunner(path, start, times), 1e-6)


FORMULAS = {
    "piecewise(1, below, 0)": 1,
    "piecewise(1, zero, 2, half, 3)": 2,
    "piecewise(7)": 7,
    "piecewise(1, same(below), 0)": 1,
    "piecewise(1, same(below > 0), 0)": 0,
    "and(below, half, 3)": 1,
    "and(below, zero)": 0,
    "and(half)": 1,
    "and()": 1,
    "or(below, -below)": 1,
    "or(half)": 1,
    "or()": 0,
    "not(half)": 0,
    "not(zero)": 1,
    "xor(below, half)": 0,
    "xor(below, half, 3)": 1,
    "xor(true, true, zero, true, true)": 0,
    "xor(below)": 1,
    "xor()": 0,
    "implies(below, zero)": 0,
    "implies(below, half)": 1,
    "implies(zero, zero)": 1,
    "lt(below, zero, half)": 1,
    "geq(half, half, 1)": 0,
    "eq(half, half, 0.5)": 1,
    "(half > 0) + true": 2,
    "plus()": 0,
    "plus(half)": 0.5,
    "times()": 1,
    "times(half)": 0.5,
    "min(half)": 0.5,
    "max(below, half, zero)": 0.5,
}


def test_logic_and_operators_of_any_arity(tmp_path):
    rules = {f"x{i}": formula for i, formula in enumerate(FORMULAS)}
    text = sbml_text(
        species=dict.fromkeys(rules, 0),
        parameters={"below": -1, "zero": 0, "half": 0.5},
        functions={"same": "lambda(x, x)"},
        rate_rules=rules,
    )
    path = write(tmp_path / "m.xml", text)
    with jax.disable_jit():
        ours = np.asarray(cj.load(path).vector_field(0.0, np.zeros(len(rules))))
    assert dict(zip(FORMULAS, ours.tolist(), strict=True)) == FORMULAS
    theirs = by_roadrunner(path, rules, [0, 1])[-1]
    assert dict(zip(FORMULAS, theirs, strict=True)) == pytest.approx(FORMULAS)


def test_a_reaction_stands_for_its_rate_in_any_formula(tmp_path):
    start, times = {"A": 10, "B": 0, "C": 0, "D": 0}, np.linspace(0, 5, 6)
    text = sbml_text(
        species=start,
        parameters={"k": 0.3, "first": None},
        reactions={
            "last": ("", "C", "N * run"),
            "N": ("B", "", "run * B"),
            "run": ("A", "B", "k * A"),
        },
        rate_rules={"D": "last - first"},
        assignments={"first": "run", "B": "run / 3"},
    )
    path = write(tmp_path / "m.xml", text)
    model = cj.load(path)
    ours = cj.simulate(model, times).to_pandas()[list(start)]
    assert_near_peak(ours, by_roadrunner(path, start, times), 1e-6)
    assert cj.load(write(tmp_path / "back.xml", cj.to_sbml(model))).compartments == tuple(start)


@pytest.mark.parametrize(
    ("rate", "named"),
    [("A / N", 'unknown name "N"'), ("A * t", 'unknown name "t"'), ("r", "cycle")],
)
def test_a_rate_that_has_no_meaning_is_refused(rate, named, tmp_path):
    text = sbml_text(species={"A": 1}, reactions={"r": ("A", "", rate)})
    with pytest.raises(cj.InputError, match=named):
        cj.load(write(tmp_path / "m.xml", text))


@pytest.mark.parametrize(
    ("edit", "named"),
    [
        (lambda make: make("Delay", "3", make("Event", Id="pulse")), "delay"),
        (lambda make: make("AlgebraicRule", "S - I"), "algebraic rule"),
        (lambda make: make("InitialAssignment", "delay(S, 2)", Symbol="B"), '"delay"'),
        (lambda make: make("InitialAssignment", "factorial(S)", Symbol="B"), '"factorial"'),
    ],
)
def test_what_is_not_supported_is_named(edit, named, tmp_path, coinfect):
    done = coinfect("simulate", handmade(tmp_path / "m.xml", edit), "--until", 1)
    assert done.status == 2 and named in done.err


def test_without_the_extra_the_message_says_what_to_install(monkeypatch, coinfect):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    assert "coinfect-jax[exchange]" in coinfect("sbml", "tb").err


def test_a_pulse_that_a_rule_times_is_not_stepped_over(tmp_path):
    text = sbml_text(
        species={"X": 1000},
        parameters={"day": 200},
        rules={"since": "time - day"},
        reactions={"cull": ("X", None, "piecewise(5 * X, since > 0 && since <= 0.1, 0)")},
    )
    run = cj.simulate(cj.load(write(tmp_path / "m.xml", text)), [365])
    assert run["X"] == pytest.approx(1000 * np.exp(-0.5), rel=1e-7)
