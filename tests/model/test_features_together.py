"""Events with stages, populations, groups and combining."""

import numpy as np
import pytest

import coinfect_jax as cj

STAGED = {
    "name": "staged",
    "compartments": {"S": 900, "E": {"value": 100, "stages": 3}, "R": 0, "W": 50},
    "populations": {"water": ["W"]},
    "flows": {"onset": "E -> R: 0.1", "decay": "W -> : 0.2"},
    "diseases": {"a": ["E"]},
}
OTHER = {
    "name": "other",
    "compartments": {"U": 750, "I": 250},
    "flows": {"cure": "I -> U: 0.3"},
    "diseases": {"b": ["I"]},
}
EVENTS = {
    "trace": {"at": "pi", "move": "E -> S: 0.5"},
    "seed": {"at": 5, "move": "-> E: 10"},
    "spill": {"at": 7, "move": "-> W: 0.01 * S"},
}


def surviving(t):
    x = 0.3 * t
    return np.exp(-x) * (1 + x + x**2 / 2)


@pytest.mark.parametrize("form", ["plain", "groups", "part", "combined", "expanded"])
def test_moves_leave_every_stage_enter_the_first_and_respect_populations(form, tmp_path):
    tables, copies = STAGED | {"events": EVENTS}, 1
    if form == "groups":
        tables, copies = tables | {"groups": {"names": ["x", "y"]}}, 2
    model = cj.build(tables)
    if form == "part":
        model = cj.combine(model, cj.build(OTHER))
    if form in ("combined", "expanded"):
        for part in (STAGED, OTHER):
            (tmp_path / f"{part['name']}.toml").write_text(cj.build(part).to_toml())
        files = [str(tmp_path / f"{name}.toml") for name in ("staged", "other")]
        model = cj.build({"combine": files, "events": EVENTS})
    if form == "expanded":
        (tmp_path / "flat.toml").write_text(model.to_toml())
        model = cj.load(tmp_path / "flat.toml")
    run = cj.simulate(model, [0, 10])
    exposed = 50 * surviving(10) + 10 * surviving(5)
    spilt = 0.01 * copies * (900 + 50 * surviving(np.pi))
    assert np.sum(run["E"][-1]) == pytest.approx(copies * exposed, rel=1e-6)
    assert run["W"][-1] == pytest.approx(50 * np.exp(-2) + spilt * np.exp(-0.6), rel=1e-6)


@pytest.mark.parametrize(
    ("move", "message"),
    [
        ("S -> W: 0.1", "no one changes population"),
        (["S -> : 0.1", "W -> : 0.1"], "two populations"),
    ],
)
def test_an_event_keeps_populations_apart(move, message):
    with pytest.raises(cj.InputError, match=message):
        cj.build(STAGED | {"events": {"bad": {"at": 1, "move": move}}})


def test_a_cull_is_not_taken_for_a_background_death():
    culled = cj.build(OTHER, events={"cull": {"at": 5, "move": "* ->: 0.5"}})
    people = cj.simulate(cj.combine(cj.build(STAGED), culled), [4, 6])["N"]
    assert people[1] == pytest.approx(people[0] / 2)
