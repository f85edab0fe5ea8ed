"""An outcome's `group` applies to its parameters as well as to the numbers of the run."""

import math

import pytest

import coinfect_jax as cj


def outcome(entry):
    model = cj.build(
        groups={"names": ["A", "B"]},
        compartments={"X": [10, 30]},
        parameters={"b0": 0.4, "tau": 0.1, "z": [1, 2]},
        flows={"arrival": "-> X: z"},
    )
    study = cj.build_study(model=model, until=5, outcomes={"it": entry})
    return cj.sweep_study(study).outcomes["it"]["mean"]


@pytest.mark.parametrize(
    ("value", "group", "expected"),
    [
        ("b0 * exp(tau * z)", "A", 0.4 * math.exp(0.1)),
        ("z * final(X)", "B", 2 * (30 + 2 * 5)),
        ("z / sum(z) + z[A]", "B", 2 / 3 + 1),
    ],
)
def test_the_group_is_picked(value, group, expected):
    assert outcome({"value": value, "group": group}) == pytest.approx(expected)


def test_without_a_group_it_is_refused():
    with pytest.raises(cj.InputError, match="Pick a group"):
        outcome("b0 * exp(tau * z)")
