"""Our own priors and noises against NumPyro's: the time to import them, and to compile a gradient.

Each measurement is a fresh process, and the median of its CPU time is printed.
"""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

REPEATS = 5


def import_ours() -> None:
    import coinfect_jax.likelihood.noise_families
    import coinfect_jax.likelihood.priors  # noqa: F401


def import_numpyros() -> None:
    import numpyro.distributions  # noqa: F401


def our_density(x: Any, counts: Any) -> Any:
    from coinfect_jax.likelihood.noise_families import NegativeBinomial
    from coinfect_jax.likelihood.prior_families import Beta, Gamma, LogNormal

    likelihood = NegativeBinomial(x[0] * x[1] * counts, x[2]).log_density(counts).sum()
    priors = (LogNormal(1.0, 0.3), Beta(2.0, 8.0), Gamma(2.0, 0.1))
    return likelihood + sum(prior.log_kernel(x[i]) for i, prior in enumerate(priors))


def numpyros_density(x: Any, counts: Any) -> Any:
    from numpyro.distributions import Beta, Gamma, LogNormal, NegativeBinomial2

    likelihood = NegativeBinomial2(x[0] * x[1] * counts, x[2]).log_prob(counts).sum()
    priors = (LogNormal(0.0, 0.3), Beta(2.0, 8.0), Gamma(2.0, 0.1))
    return likelihood + sum(prior.log_prob(x[i]) for i, prior in enumerate(priors))


def seconds(task: Callable[[], object]) -> float:
    start = time.process_time()
    task()
    return time.process_time() - start


def seconds_to_compile(density: Callable[[Any, Any], Any]) -> float:
    import_ours()
    import_numpyros()
    import jax
    import numpy as np

    jax.jit(lambda x: x + 1)(1.0)  # starts the compiler
    gradient = jax.jit(jax.value_and_grad(density))
    return seconds(lambda: gradient.lower(np.full(3, 0.5), np.arange(1.0, 101.0)).compile())


MEASUREMENTS = {
    "import, ours": lambda: seconds(import_ours),
    "import, NumPyro's": lambda: seconds(import_numpyros),
    "compile, ours": lambda: seconds_to_compile(our_density),
    "compile, NumPyro's": lambda: seconds_to_compile(numpyros_density),
}

if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(MEASUREMENTS[sys.argv[1]]())
    else:
        for name in MEASUREMENTS:
            command = [sys.executable, __file__, name]
            times = [float(subprocess.check_output(command)) for _ in range(REPEATS)]
            print(f"{name}: {statistics.median(times):.2f} s")
