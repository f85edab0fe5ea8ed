"""The package shares a process with the user's own JAX code, and neither spoils the other."""

import os
import subprocess
import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import sir

import coinfect_jax as cj
from coinfect_jax.support.programs import Program


def checked_root(x):
    return jnp.sqrt(eqx.error_if(x, x < 0, "a negative number"))


def through_python(x):
    return jax.pure_callback(np.exp, x, x)


def test_a_check_gives_nan_in_our_program_and_raises_in_the_users(compilations):
    for _ in ("ours first", "ours after theirs"):
        assert np.isnan(Program(checked_root)(np.array(-1.0)))
        with pytest.raises(eqx.EquinoxRuntimeError, match="a negative number"):
            eqx.filter_jit(checked_root)(jnp.array(-1.0))
    compilations.clear()
    assert float(Program(checked_root)(np.array(4.0))) == 2 and not compilations


def test_a_callback_that_computes_is_left_in():
    assert Program(through_python)(np.array(1.0)) == pytest.approx(np.e)


def test_the_users_solve_that_runs_out_of_steps_raises():
    assert "EQX_ON_ERROR" not in os.environ
    decay = diffrax.ODETerm(lambda t, y, args: -y)
    with pytest.raises(eqx.EquinoxRuntimeError, match="maximum number of solver steps"):
        diffrax.diffeqsolve(decay, diffrax.Euler(), 0, 1, 0.01, 1.0, max_steps=2)


@pytest.mark.parametrize(
    "use",
    [
        lambda model: cj.simulate(model, [0, 10]),
        lambda model: cj.sweep(model, {"beta": np.array([0.3, 0.4])}, times=[0, 10]),
        lambda model: jax.grad(lambda beta: cj.r0(model.set(beta=beta)))(0.5),
    ],
    ids=["simulate", "sweep", "the gradient of r0"],
)
def test_float32_is_refused(use):
    model = sir()
    jax.config.update("jax_enable_x64", False)
    try:
        with pytest.raises(cj.InputError, match="jax_enable_x64 is off"):
            use(model)
    finally:
        jax.config.update("jax_enable_x64", True)


def test_a_late_import_warns_and_keeps_its_slow_code_apart():
    def key_after(prelude):
        code = f"{prelude}; from coinfect_jax.support import cache; print(cache._name('a key'))"
        environment = {key: value for key, value in os.environ.items() if key != "XLA_FLAGS"}
        command = [sys.executable, "-c", code]
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)

    in_time, late = key_after("import jax"), key_after("import jax; jax.devices()")
    assert "Import coinfect_jax first" in late.stderr and "Warning" not in in_time.stderr
    assert late.stdout != in_time.stdout
