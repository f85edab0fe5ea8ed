"""A rate that was copied from an equation with its source still in it."""

import pytest
from support import sir

import coinfect_jax as cj


@pytest.mark.parametrize(
    "arrow",
    [
        "S -> I: force",
        "I -> R: gamma * I",
        "I -> R: I / 5",
        "I -> R: gamma * I + beta * I",
        "I -> R: gamma * I / (1 + 0.1 * I)",
        "I ->: (gamma + beta) * I",
        "S, R ->: 0.01 * R",
    ],
)
def test_a_rate_that_repeats_its_source_gets_a_warning(arrow):
    with pytest.warns(cj.CoinfectWarning, match='"extra".*already per person'):
        sir(define={"force": "beta * S * I / N"}, flows={"extra": arrow})


@pytest.mark.parametrize(
    "flows",
    [
        {"birth": "-> S: 0.1 * S", "crowding": "S ->: 0.1 * S / population"},
        {"imitation": "S -> R: 0.1 * S / N"},
        {"overload": "I ->: 0.01 + 1e-5 * I"},
        {"square": "I -> R: gamma * I**1"},
        {"shedding": "-> R: gamma * I"},
    ],
)
def test_rates_that_use_their_source_on_purpose_get_none(flows, recwarn):
    sir(flows=flows)
    assert not recwarn


def test_no_builtin_and_no_published_sbml_file_gets_one(shared, recwarn):
    published = [path for path in shared.glob("data/**/*.xml") if "petab_suite" not in str(path)]
    loaded = 0
    for model in [*cj.builtin_names(), *published]:
        try:
            loaded += bool(cj.load(model))
        except cj.InputError:  # some use what is refused by name, such as events
            continue
    assert loaded > len(cj.builtin_names())
    assert not [w for w in recwarn if "per person" in str(w.message)]
