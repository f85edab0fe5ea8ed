"""Random models with seasons, events or `settle` give the reference's results."""

from random import Random

import numpy as np
import pytest
from forced import Forced
from numpy.testing import assert_allclose
from reference import Reference
from strategy import random_case
from test_random_models import TIMES, Written, _free_each_model, near, rewritten, seeds  # noqa: F401

import coinfect_jax as cj


def forced_case(seed: int) -> Forced:
    return Forced(random_case(Random(seed)), Random(f"forced {seed}"))


@pytest.mark.parametrize("seed", seeds(range(24), quick=[18]))
def test_events_happen_where_scipy_locates_them(seed):
    forced = forced_case(seed)
    print(tables := forced.all_tables())  # shown on a failure
    states, switches = forced.run(TIMES)
    assert switches > 0
    written = Written(forced.recipe, forced.spelling, cj.build(tables))
    assert_allclose(written.states, states, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("seed", seeds(range(24), quick=[18]))
def test_the_periodic_r0_is_that_of_the_monodromy_matrix(seed):
    forced = forced_case(seed)
    if forced.reference.r0() is None:
        pytest.skip("infection lasts with no new cases")
    print(tables := forced.periodic_tables())
    assert cj.periodic_r0(cj.build(tables)) == near(forced.periodic_r0())


@pytest.mark.parametrize("seed", seeds(range(24), quick=[4]))
def test_a_study_settles_where_a_long_run_ends(seed, tmp_path):
    """With no disease, and with those that last, unless they rest in a continuum."""
    case = random_case(Random(seed))
    reference = Reference(case.recipe)
    imported, expected = reference.with_imports(), {(): reference.disease_free()}
    if (end := imported.settle(reference.start)) is not None and (
        lasting := reference.present(end)
    ):
        end = imported.settle(reference.start_without(set(case.recipe.diseases) - lasting))
        if end is not None and not imported.is_degenerate(end):
            expected[tuple(sorted(lasting))] = end
    with rewritten(case, None, tmp_path) as written:
        for diseases, y in expected.items():
            study = cj.build_study({"model": written.model, "until": 1, "settle": list(diseases)})
            start = written.natural(np.asarray(study.model_at({}).start()))
            assert_allclose(start, y, rtol=1e-5, atol=1e-7, err_msg=f"settle = {diseases}")
