"""The boarding-school outbreak on one core, beside Stan, with the same priors and tolerances.

Usage: posterior.py CSV PYTHON. The CSV has the columns date and in_bed, and PYTHON has PyStan 3.
"""

import json
import subprocess
import sys
from pathlib import Path

from common import hardware, timed, use_cores

use_cores(1)

import coinfect_jax as cj  # isort: skip
import numpy as np

from coinfect_jax.inference.diagnostics import mixing
from coinfect_jax.support import runtime

runtime.configure_command_line(cache=False)
DRAWS, NAMES = 2500, ("beta", "gamma", "k")
model = cj.build(
    compartments={"S": 762, "I": 1, "R": 0},
    parameters={"beta": 2, "gamma": 0.5},
    flows={"infection": "S -> I: beta * I / N", "recovery": "I -> R: gamma"},
)
series = dict(
    file=sys.argv[1],
    time="date",
    value="in_bed",
    kind="prevalence",
    mean="I",
    noise="negative_binomial(k)",
)
study = cj.build_study(
    model=model,
    start="1978-01-21",
    end="1978-02-04",
    estimate={"beta": "lognormal(2, 0.5)", "gamma": "lognormal(0.5, 0.5)", "k": "lognormal(10, 1)"},
    observe={"in_bed": series},
    solver={"rtol": 1e-6, "atol": 1e-6},
)
cold = timed(lambda: cj.sample(study, draws=DRAWS))[0]
warm, posterior = timed(lambda: cj.sample(study, draws=DRAWS, seed=1))
job = {"y": study.data["in_bed"].values.astype(int).tolist(), "draws": DRAWS}
command = [sys.argv[2], Path(__file__).with_name("peer_stan.py")]
stan = json.loads(
    subprocess.check_output(
        command, input=json.dumps(job), text=True, stderr=subprocess.DEVNULL
    ).splitlines()[-1]
)
ours, theirs = np.stack([posterior[name] for name in NAMES], axis=-1), np.array(stan["draws"])
print(
    hardware(),
    "\n\n| Way | s | Smallest ESS | ESS a second | Cold, s | Means |\n|---|---|---|---|---|---|",
)
for name, seconds, draws, first in (
    ("cj.sample, the whole call", warm, ours, cold),
    ("PyStan, the whole call", stan["call"], theirs, stan["cold"]),
    ("Stan's own clock, warm-up and draws", stan["own"], theirs, stan["cold"]),
):
    ess, means = mixing(draws)["ess"].min(), ", ".join(f"{x:.4g}" for x in draws.mean(axis=(0, 1)))
    print(f"| {name} | {seconds:.1f} | {ess:,.0f} | {ess / seconds:,.0f} | {first:.0f} | {means} |")
