import numpy as np
import pytest
from support import SIR, sir, write

import coinfect_jax as cj
from coinfect_jax.support import limits


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: sir(define={"x": "1 + " * limits.EXPRESSION_LENGTH + "1"}),
        lambda: sir(define={"x": "(" * 200 + "1" + ")" * 200}),
        lambda: sir(compartments={f"C{i}": 0 for i in range(limits.COMPARTMENTS)}),
        lambda: cj.simulate(sir(), np.zeros(limits.SAVED_TIMES + 1)),
        lambda: cj.build_study(
            model=sir(),
            until=9,
            sweep={"design": "grid", "points": 10**5, "vary": {"beta": [0, 1], "gamma": [0, 1]}},
        ),
    ],
)
def test_input_past_a_limit_is_refused_before_anything_compiles(attempt, compilations):
    with pytest.raises(cj.InputError, match="limit"):
        attempt()
    assert not compilations


def test_a_huge_file_is_not_read(tmp_path, coinfect):
    with write(tmp_path / "model.toml", SIR).open("ab") as file:
        file.truncate(limits.TABLE_BYTES + 1)
    assert "limit of 5 MB" in coinfect("analyse", file.name).err
    assert "limit of 1,000 MB" in coinfect("data", file.name, "--time", "t", "--value", "v").err
