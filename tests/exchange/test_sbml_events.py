"""Events in SBML, both ways, against values by hand and against libRoadRunner."""

import libsbml
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import write

import coinfect_jax as cj


def event(trigger, *, priority=None, initially=True, persistent=True, early=True, **assignments):
    """A function that adds the event to a libSBML model. `early` is useValuesFromTriggerTime."""

    def add(model):
        made = model.createEvent()
        made.setUseValuesFromTriggerTime(early)
        made.createTrigger().setMath(libsbml.parseL3Formula(trigger))
        made.getTrigger().setInitialValue(initially)
        made.getTrigger().setPersistent(persistent)
        if priority is not None:
            made.createPriority().setMath(libsbml.parseL3Formula(str(priority)))
        for variable, formula in assignments.items():
            assignment = made.createEventAssignment()
            assignment.setVariable(variable)
            assignment.setMath(libsbml.parseL3Formula(str(formula)))

    return add


def document(events):
    """With x = 8, y = 0, z = 0 and the constant t0 = 0."""
    whole = libsbml.SBMLDocument(3, 2)
    model = whole.createModel()
    for key, value in {"x": 8, "y": 0, "z": 0, "t0": 0}.items():
        parameter = model.createParameter()
        parameter.setId(key)
        parameter.setValue(value)
        parameter.setConstant(key == "t0")
    for add in events:
        add(model)
    return libsbml.writeSBMLToString(whole)


def in_roadrunner(text, times, names):
    runner = pytest.importorskip("roadrunner").RoadRunner(text)
    runner.integrator.relative_tolerance = 1e-10
    return np.array(runner.simulate(times=[0, *times], selections=names))[1:]


HALVE = event("time >= 1", x="x / 2")
# Each with y at t = 2.
CASES = {
    "values from the trigger": ([HALVE, event("time >= 1", y="x")], 8),
    "values from the execution": ([HALVE, event("time >= 1", y="x", early=False)], 4),
    "the last assignment replaces": ([event("time >= 1", y=5), event("time >= 1", y="y + 1")], 1),
    "persistent": ([HALVE, event("time >= 1 && x > 5", y=1)], 1),
    "not persistent": ([HALVE, event("time >= 1 && x > 5", y=1, persistent=False)], 0),
    "priorities": ([event("time >= 1", y=1, priority=0), event("time >= 1", y=2, priority=3)], 1),
    "true at the start": ([event("x >= 8", y=1, initially=False), event("x >= 8", y=2, x=0)], 1),
    "a time that has passed": ([event("time >= t0 - 1", y=1, initially=False)], 1),
    "just after the start": ([event("time > t0", y=1)], 1),
    "its own timer": ([event("time - z >= 0.003", y="y + 1", z="time")], 666),
}


@pytest.mark.parametrize("case", CASES)
def test_an_event_means_what_sbml_says_and_keeps_that_when_written(case, tmp_path):
    events, expected = CASES[case]
    model = cj.load(write(tmp_path / "given.xml", document(events)))
    assert cj.simulate(model, [2])["y"][0] == pytest.approx(expected)
    again = cj.load(write(tmp_path / "again.toml", model.to_toml()))
    assert again.to_toml() == model.to_toml()
    for read, given in zip(again.diagram.events, model.diagram.events, strict=True):
        assert read.persistent == given.persistent
        assert read.values_from_trigger == given.values_from_trigger
    if len(events) == 1:  # without priorities, another tool may choose another order
        assert in_roadrunner(cj.to_sbml(model), [2], ["y"]) == pytest.approx(expected)


def test_a_strict_time_has_not_come_at_equality(tmp_path):
    text = document([event("time > 1", y=1), event("time >= 1", z=1)])
    run = cj.simulate(cj.load(write(tmp_path / "m.xml", text)), [1, 1.001])
    assert (run["y"].tolist(), run["z"].tolist()) == ([0, 1], [1, 1])


def test_a_trigger_that_is_true_from_the_start_never_fires(tmp_path):
    with pytest.warns(cj.CoinfectWarning, match="never acts"):
        model = cj.load(write(tmp_path / "m.xml", document([event("time >= t0", x="x / 2")])))
    assert cj.simulate(model, [2])["x"][0] == 8
    assert cj.simulate(model.set(t0=1), [2])["x"][0] == 4


@pytest.mark.parametrize(
    "events",
    [
        [event("time >= 1", y=1, priority="x")],
        [event("time >= 1", y=1, priority=1), event("time >= 1", y=2, priority=1)],
        [event("time >= 1", x=0, priority=2), event("x < 1", y="y + 1", priority=1)],
    ],
)
def test_an_order_that_we_cannot_follow_is_refused(events, tmp_path):
    with pytest.raises(cj.InputError, match="priorit"):
        cj.load(write(tmp_path / "m.xml", document(events)))


# Each with A at t = 100, where dA/dt = r, and A starts at 1000 (1 + r). The middle number is the usual r.
EXPORTS = {
    "repeats of the past": ({"e": {"at": -45, "every": 30, "move": "A ->: 0.1"}}, 0, 729),
    "the same by a parameter": ({"e": {"at": "day", "every": 30, "move": "A ->: 0.1"}}, 0, 729),
    "spans that abut": ({"e": {"at": [10, 20], "lasts": 10, "set": {"r": 1}}}, 0, 1020),
    "under way": ({"e": {"at": "day", "lasts": 50, "set": {"r": "twice"}}}, 1, 2105),
    "the later set": (
        {"late": {"at": 30, "set": {"r": 1}}, "early": {"at": 10, "set": {"r": 3}}},
        0,
        1130,
    ),
}


@pytest.mark.parametrize("case", EXPORTS)
def test_exported_events_act_alike_here_and_in_another_simulator(case, tmp_path):
    events, rate, expected = EXPORTS[case]
    model = cj.build(
        compartments={"A": "1000 * (1 + r)"},
        parameters={"r": rate, "day": -45},
        define={"twice": "2 * r"},
        flows={"tick": "-> A: r"},
        events=events,
    )
    text = cj.to_sbml(model)
    again = cj.load(write(tmp_path / "m.xml", text))
    assert_allclose(cj.simulate(again, [100])["A"], expected, rtol=1e-7)
    assert_allclose(in_roadrunner(text, [100], ["A"]), expected, rtol=1e-7)


def test_an_exported_repeat_follows_a_changed_start(tmp_path):
    """From -25 every 10, the doses up to t = 30 are at 5, 15 and 25; from -2, at 8, 18 and 28."""
    doses = {"at": "first", "every": 10, "move": "-> X: t"}
    model = cj.build(
        compartments={"X": 0},
        parameters={"first": 5},
        flows={"none": "X ->: 0"},
        events={"doses": doses},
    )
    again = cj.load(write(tmp_path / "doses.xml", cj.to_sbml(model)))
    for first, expected in [(5, 45), (-25, 45), (-2, 54)]:
        assert cj.simulate(again.set(first=first), [30])["X"].item() == pytest.approx(expected)
