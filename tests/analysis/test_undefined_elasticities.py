"""An R0 of 0 has no elasticities, and that is said in our own words."""

import pytest
from support import sir

import coinfect_jax as cj
from coinfect_jax.algebra.symbolic.closed_form import closed_forms
from coinfect_jax.display.threshold_text import describe_analysis


def test_they_are_printed_as_undefined():
    with pytest.warns(cj.CoinfectWarning, match="not defined"):
        printed = describe_analysis(cj.analyse(sir().set(beta=0)))
    assert "undefined" in printed and "+nan" not in printed


def test_checking_their_closed_form_leaks_no_warning_from_numpy(recwarn):
    model = cj.build(
        compartments={"S": 990, "I": 10},
        diseases={"d": ["I"]},
        parameters={"b": 0, "g": 0.2},
        flows={"infection": "S -> I: b * t * I / N", "recovery": "I -> S: g"},
    )
    closed_forms(model)
    assert not [warning for warning in recwarn if "atol" in str(warning.message)]
