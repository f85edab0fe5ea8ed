"""Random events give SciPy's course in a run, a sweep, a scenario and SBML, or all refuse them.

The events come before the start, at equal times, again and again, and on top of one another.
`COINFECT_FIRST_SEED=100 pytest tests/random_models/test_event_models.py -m ""` tries new ones.
"""

import os
from random import Random

import numpy as np
import pytest
from event_reference import (
    END,
    FLOWS,
    RATES,
    START,
    TIMES,
    Course,
    draw_events,
    draw_values,
    draw_window,
)
from numpy.testing import assert_allclose
from support import write
from test_random_models import _free_each_model, seeds  # noqa: F401

import coinfect_jax as cj

FIRST = int(os.environ.get("COINFECT_FIRST_SEED", "0"))
SEEDS = seeds(range(FIRST, FIRST + 8), quick=[FIRST])
DRAWS = 12  # of the times, for each set of events. They cost no further compiling.

# Some draws are over before the start, or repeat past their `until`.
pytestmark = pytest.mark.filterwarnings("ignore:.*never acts:coinfect_jax.errors.CoinfectWarning")


def tables(events):
    return {key: event.table() for key, event in events.items()}


def build(events, values):
    return cj.build(
        compartments=START, parameters=RATES | values, flows=FLOWS, events=tables(events)
    )


def assert_same(found, expected, rtol=1e-5):
    assert_allclose(found, expected, rtol=rtol, atol=1e-4)


def check_runs_and_a_sweep(model, draws, courses):
    for values, expected in zip(draws, courses, strict=True):
        assert_same(cj.simulate(model.set(values), TIMES).states, expected)
    too_large = draws[0] | {"cover": 1.2}
    with pytest.raises(cj.InputError, match="a share is at most 1"):
        model.set(too_large)

    columns = {key: [values[key] for values in (*draws, too_large)] for key in too_large}
    with pytest.warns(cj.CoinfectWarning, match="fail"):
        swept = cj.sweep(model, columns, times=TIMES, rtol=1e-8)
    states = np.stack([swept[key].values for key in START], axis=-1)
    assert_same(states[:-1], courses)
    assert np.isnan(states[-1]).all()


def check_sbml(model, draws, courses, folder):
    again = cj.load(write(folder / "model.xml", cj.to_sbml(model)))
    assert_same(cj.simulate(again, TIMES).states[:, : len(START)], courses[0])

    roadrunner = pytest.importorskip("roadrunner")
    for values, expected in zip(draws[:4], courses, strict=False):
        runner = roadrunner.RoadRunner(cj.to_sbml(model.set(values)))
        runner.integrator.relative_tolerance = 1e-11
        # A moment later, since another tool may save the value before an event at that time.
        found = runner.simulate(times=[0, *(TIMES + 1e-8)], selections=list(START))
        assert_same(np.array(found)[1:], expected, rtol=1e-4)


def check_a_scenario(events, values, window):
    """The model has the first three events. The scenario adds the rest, and changes beta for a time."""
    own, added = dict(list(events.items())[:3]), dict(list(events.items())[3:])
    study = {
        "model": build(own, values),
        "until": END,
        "outcomes": {f"last {key}": f"final({key})" for key in START},
        "solver": {"rtol": 1e-8},
    }
    too_large = {"events": tables(added), "scale": {"cover": 1.2 / values["cover"]}}
    with pytest.raises(cj.InputError, match="a share is at most 1"):
        cj.build_study(**study, scenarios={"more": too_large})

    scenario = {"events": tables(added), **window.table()}
    with pytest.warns(cj.CoinfectWarning, match="do not limit events"):
        built = cj.build_study(**study, scenarios={"changed": scenario})
        data = cj.sweep_study(built).data
    found = np.stack([data[f"last {key}"].values.ravel() for key in START], axis=-1)
    assert_same(found[0], Course(list(own.values()), values).states()[-1])
    assert_same(found[1], Course(list(events.values()), values, window).states()[-1])


@pytest.mark.parametrize("seed", SEEDS)
def test_every_way_to_run_random_events_gives_scipys_course(seed, tmp_path):
    random = Random(seed)
    events = draw_events(random)
    draws = [draw_values(random) for _ in range(DRAWS)]
    window = draw_window(random)
    model = build(events, draws[0])
    print(model.to_toml(), draws, window)  # shown on a failure
    courses = [Course(list(events.values()), values).states() for values in draws]

    check_runs_and_a_sweep(model, draws, courses)
    check_a_scenario(events, draws[0], window)
    check_sbml(model, draws, courses, tmp_path)
