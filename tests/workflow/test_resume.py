"""A stopped run resumes only if its model is the same, Python rates included."""

import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import ROOT, sir

import coinfect_jax as cj
from coinfect_jax.core.fingerprint import fingerprint
from coinfect_jax.inference import sampling
from coinfect_jax.support.checkpoint import claim
from coinfect_jax.sweeps import running


def with_rate(rate):
    return sir(flows={"infection": ("S -> I", rate)})


def from_source(body, **names):
    return with_rate(eval(f"lambda v: v.beta * v.I / v.N * {body}", {"jnp": jnp, **names}))


def closure(factor):
    return with_rate(lambda v: factor * v.beta * v.I / v.N)


def table(edit):
    """One entry of a long array, inside a compiled helper, that matters only late in the run."""
    values = np.ones(5000)
    values[2500] += edit * 1e-12
    return from_source("at(v.t)", at=jax.jit(lambda t: jnp.interp(t, np.arange(5000.0), values)))


def network(seed, activation=jnp.tanh):
    return eqx.nn.MLP("scalar", "scalar", 4, 1, activation, key=jax.random.key(seed))


class Learned(eqx.Module):
    layers: eqx.nn.MLP

    def __call__(self, v):
        return self.layers(v.I / v.N) ** 2


EDITS = {
    "number": lambda edit: from_source(("0.5", "0.5000000001")[edit]),
    "operation": lambda edit: from_source(("jnp.sin(v.t)**2", "jnp.cos(v.t)**2")[edit]),
    "name": lambda edit: from_source(("v.S / v.N", "v.R / v.N")[edit]),
    "global": lambda edit: from_source("FACTOR", FACTOR=1 + edit),
    "closure": lambda edit: closure(1.0 + edit),
    "array": table,
    "branch": lambda edit: from_source(
        "late(v.t)", late=lambda t: jax.lax.cond(t > 30, lambda: 2.0 + edit, lambda: 1.0)
    ),
    "weights": lambda edit: with_rate(Learned(network(edit))),
    "captured weights": lambda edit: from_source("net(v.I / v.N)**2", net=network(edit)),
    "activation": lambda edit: with_rate(Learned(network(0, lambda x: jnp.tanh(x + edit)))),
    "definition": lambda edit: sir(define={"seen": lambda v: (1.0 + edit) * v.I}),
    "combination": lambda edit: cj.combine(
        closure(1.0 + edit), cj.load("tb").set(population=10_000)
    ),
}


@pytest.mark.filterwarnings("ignore::coinfect_jax.errors.CoinfectWarning")
@pytest.mark.parametrize("edit", EDITS)
def test_a_fingerprint_changes_with_a_python_rate_and_not_otherwise(edit):
    first, again, edited = (fingerprint(EDITS[edit](i)) for i in (0, 0, 1))
    assert first == again != edited


def test_another_process_gives_a_python_rate_the_same_fingerprint():
    code = "from test_resume import *; print(fingerprint([make(0) for make in EDITS.values()]))"
    folders = [str(ROOT / "tests"), str(ROOT / "tests/workflow")]
    code = f"import sys; sys.path[:0] = {folders!r}; import coinfect_jax; {code}"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert printed.stdout.strip() == fingerprint([make(0) for make in EDITS.values()])


def test_a_rate_that_calls_out_of_jax_never_resumes(tmp_path):
    model = from_source("out(v.t)", out=lambda t: jax.pure_callback(np.exp, jnp.zeros(()), t))
    claim(tmp_path, fingerprint(model), restart=False)
    with pytest.raises(cj.InputError, match=r"outside JAX.*--restart"):
        claim(tmp_path, fingerprint(model), restart=False)


def study_to_sample(model):
    rows = pd.DataFrame({"day": [1, 2, 3], "cases": [5, 7, 9]})
    series = dict(file=rows, time="day", value="cases", mean="infection", noise="poisson")
    return cj.build_study(
        model=model, until=3, estimate={"beta": "gamma(2, 4)"}, observe={"cases": series}
    )


def study_to_sweep(model):
    return cj.build_study(model=model, until=3, sweep={"runs": 16, "vary": {"beta": [0.3, 0.6]}})


@pytest.mark.parametrize(
    ("run", "study_of", "work"),
    [
        (cj.sample, study_to_sample, (sampling, "_prepare")),
        (cj.sweep_study, study_to_sweep, (running, "_fill")),
    ],
    ids=["sample", "sweep"],
)
def test_a_stopped_run_refuses_an_edited_rate(run, study_of, work, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(*work, interrupt)
    for _ in ("the first run", "the same model gets as far again"):
        with pytest.raises(KeyboardInterrupt):
            run(study_of(closure(1.0)), out=tmp_path)
    with pytest.raises(cj.InputError, match="--restart"):
        run(study_of(closure(2.0)), out=tmp_path)
