"""On one core: the gradient that `fit` takes by all 23 parameters of akanni2024, against one solve
and CasADi's adjoint; and the time to compile 16 groups against one.
"""

from typing import Any

from common import best_of, casadi_system, hardware, timed, use_cores

use_cores(1)

import coinfect_jax as cj  # isort: skip
import casadi
import jax
import numpy as np
import pandas as pd

from coinfect_jax.inference.modes import energy_of
from coinfect_jax.support import runtime

runtime.configure_command_line(cache=False)
model, times = cj.load("akanni2024"), np.linspace(0, 364, 53)
seen = 1.1 * np.asarray(cj.simulate(model, times)["I_C"])
series = dict(
    file=pd.DataFrame({"t": times, "y": seen}),
    time="t",
    value="y",
    kind="prevalence",
    mean="I_C",
    noise="normal(100)",
)
priors = {name: f"loguniform({low}, {high})" for name, (low, high) in model.ranges.items()}
tolerances = {"rtol": 1e-6, "atol": 1e-6}
study = cj.build_study(
    model=model, until=364, estimate=priors, observe={"y": series}, solver=tolerances
)
problem = study.problem
z, objective = problem.vector(study.starting_values), energy_of(problem)
single = jax.jit(lambda z: problem.predict(problem.point(z)).means[0])


def adjoint(tolerance: float) -> Any:
    y, p, field = casadi_system(model, list(model.parameters))
    solver = casadi.integrator(
        "run",
        "cvodes",
        {"x": y, "p": p, "ode": field},
        0,
        times,
        {"reltol": tolerance, "abstol": tolerance},
    )
    free = casadi.MX.sym("p", 23)
    loss = (
        casadi.sumsqr(solver(x0=np.asarray(model.initial_state()), p=free)["xf"][4, :].T - seen)
        / 2e4
    )
    function = casadi.Function("gradient", [free], [casadi.gradient(loss, free)])
    return lambda: (
        function(np.array(list(model.parameters.values()))).full().ravel()
        * np.exp(problem.log_slopes(z))
    )


works = {
    "one solve": lambda: np.asarray(single(z)),
    "our gradient": lambda: objective(z)[1],
    "CasADi's adjoint": adjoint(1e-6),
}
exact, results = adjoint(1e-11)(), {name: work() for name, work in works.items()}
seconds = best_of(works, 200)
print(hardware(), "\n\n| Work | µs | Solves | Error of the gradient |\n|---|---|---|---|")
for name, taken in seconds.items():
    error = (
        ""
        if name == "one solve"
        else f"{np.abs(results[name] - exact).max() / np.abs(exact).max():.0e}"
    )
    print(f"| {name} | {taken * 1e6:,.0f} | {taken / seconds['one solve']:.1f} | {error} |")

compiled = {}
for count in (1, 16):
    groups = {"names": [str(i) for i in range(count)], "contacts": np.ones((count, count)) / count}
    compiled[count] = timed(
        lambda groups=groups: cj.simulate(cj.combine("tb", "covid", groups=groups), times)
    )[0]
print(f"\nFirst run of tb with covid: {compiled[1]:.1f} s in 1 group, {compiled[16]:.1f} s in 16.")
