"""A sweep of akanni2024 on one core, beside its peers: 364 days, 53 saved times, all parameters ± 25%.

`--cores 2` times ours alone, on one thread and on two. `--summer PYTHON` adds summer2, from an environment of its own.
"""

import argparse
import json
import subprocess
from pathlib import Path
from typing import Any
from unittest import mock

from common import akanni, best_of, casadi_system, equations, hardware, timed, use_cores

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cores", type=int, default=1)
parser.add_argument("--summer")
options = parser.parse_args()
use_cores(options.cores)

import coinfect_jax as cj  # isort: skip
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

RUNS, CHECKED, TOLERANCE = 32_768, 128, 1e-6
model, times = cj.load("akanni2024"), np.linspace(0, 364, 53)
start, names = np.asarray(model.initial_state()), list(model.parameters)
values = np.array(list(model.parameters.values()))[:, None] * np.random.default_rng(0).uniform(
    0.75, 1.25, (23, RUNS)
)


def ours(solver: str) -> Any:
    columns = dict(zip(names, values, strict=True))
    return lambda: cj.sweep(
        model, columns, times=times, rtol=TOLERANCE, atol=TOLERANCE, solver=solver
    )


def scipy(count: int = CHECKED, tolerance: float = TOLERANCE, method: str = "RK45") -> np.ndarray:
    settings = dict(t_eval=times, rtol=tolerance, atol=tolerance, method=method)
    return np.array(
        [
            solve_ivp(akanni, (0, 364), start, args=(p.tolist(),), **settings).y.T
            for p in values.T[:count]
        ]
    )


def vmapped() -> Any:
    def one(p: Any) -> Any:
        term, controller = (
            diffrax.ODETerm(lambda *a: jnp.stack(akanni(*a))),
            diffrax.PIDController(TOLERANCE, TOLERANCE),
        )
        saved = diffrax.SaveAt(ts=times)
        return diffrax.diffeqsolve(
            term,
            diffrax.Tsit5(),
            0,
            364,
            None,
            start,
            p,
            saveat=saved,
            stepsize_controller=controller,
            throw=False,
        ).ys

    compiled = jax.jit(jax.vmap(one))
    return lambda: np.asarray(compiled(values.T[:1024]))


def cvodes() -> Any:
    import casadi

    y, p, field = casadi_system(model, names)
    solver = casadi.integrator(
        "run",
        "cvodes",
        {"x": y, "p": p, "ode": field},
        0,
        times,
        {"reltol": TOLERANCE, "abstol": TOLERANCE},
    )
    return lambda: np.array([solver(x0=start, p=row)["xf"].full().T for row in values.T[:CHECKED]])


def heyoka(width: int, tolerance: float) -> Any:
    import heyoka as hy

    y = hy.make_vars(*model.compartments)
    symbols = dict(zip(model.compartments, y, strict=True)) | {
        name: hy.par[i] for i, name in enumerate(names)
    }
    system = list(zip(y, equations(model, symbols, hy.expression), strict=True))
    solver = hy.taylor_adaptive_batch(
        system, np.repeat(start[:, None], width, 1), tol=tolerance, pars=values[:, :width].copy()
    )
    grid = np.repeat(times[:, None], width, 1)

    def work() -> np.ndarray:
        out = np.empty((RUNS // width, len(times), len(start), width))
        for i in range(len(out)):
            solver.set_time(0.0)
            solver.state[:], solver.pars[:] = start[:, None], values[:, i * width : (i + 1) * width]
            out[i] = solver.propagate_grid(grid)[-1]
        return out

    return work


def error(result: Any, exact: np.ndarray) -> float:
    """The largest over runs, compartments and times, as a share of that compartment's peak."""
    if hasattr(result, "data_vars"):
        result = np.stack([result[name].values[:CHECKED] for name in model.compartments], axis=-1)
    elif result.ndim == 4:
        result = np.moveaxis(result[:CHECKED], 3, 1).reshape(-1, *exact.shape[1:])
    return float((np.abs(result[:CHECKED] - exact).max(axis=1) / exact.max(axis=1)).max())


ways = {"cj.sweep": (ours("auto"), RUNS)}
if options.cores > 1:
    ways["cj.sweep, one thread"] = (
        mock.patch("coinfect_jax.support.runtime.cores", lambda: 1)(ours("auto")),
        RUNS,
    )
else:
    ways |= {
        "cj.sweep, Tsit5": (ours("tsit5"), RUNS),
    }
    ways |= {
        f"heyoka, batch {width}, tol {tol:g}": (heyoka(width, tol), RUNS)
        for width, tol in ((16, 1e-6), (16, 1e-7), (8, 1e-7))
    }
    ways |= {
        "diffrax under vmap": (vmapped(), 1024),
        "CasADi CVODES": (cvodes(), CHECKED),
        "SciPy RK45": (scipy, CHECKED),
    }
exact = scipy(CHECKED, 1e-11, "DOP853")
first = {
    name: (seconds, error(result, exact))
    for name, (work, _) in ways.items()
    for seconds, result in [timed(work)]
}
each = {
    name: seconds / ways[name][1]
    for name, seconds in best_of({k: work for k, (work, _) in ways.items()}).items()
}
if options.summer:
    arrows = [(a.flow, a.source, a.target, a.rate) for a in model.diagram.arrows]
    job = dict(compartments=model.compartments, start=start.tolist(), names=names, arrows=arrows)
    job |= dict(definitions=model.diagram.defined, values=values.T[:CHECKED].tolist())
    command = [options.summer, Path(__file__).with_name("peer_summer.py")]
    found = json.loads(
        subprocess.check_output(command, input=json.dumps(job), text=True).splitlines()[-1]
    )
    first["summer2"], each["summer2"] = (
        (found["first"], error(np.array(found["runs"]), exact)),
        found["each"],
    )
print(
    hardware(), "\n\n| Way | µs a run | Times ours | Error | First call, s |\n|---|---|---|---|---|"
)
for name, seconds in each.items():
    print(
        f"| {name} | {seconds * 1e6:,.1f} | {seconds / each['cj.sweep']:,.2f} | "
        f"{first[name][1]:.1e} | {first[name][0]:.1f} |"
    )
