"""Chains of NumPyro's No-U-Turn sampler, in short compiled stretches that can be saved and resumed.

The metric starts as the curvature at the mode. Warm-up then refines it from all chains' positions
and gradients together, as in Seyboldt's nutpie, which needs far fewer draws than a covariance.
"""

import functools
import itertools
import time
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import ComputationError
from ..likelihood.problem import Problem, Target
from ..study.options import SampleOptions
from ..support import runtime
from ..support.arrays import Array, untraced
from ..support.checkpoint import read_arrays, write_arrays
from ..support.programs import Program
from ..support.progress import Progress
from .diagnostics import mixing
from .optimise import Objective

_LONGEST_STRETCH = 256
_WINDOWS = (0.15, 0.4, 0.75)  # shares of the warm-up after which the metric is refined
# Unless the user says, sampling stops at the first of these that is enough.
_DRAWS = (500, 750, 1000, 1250, 1500)
_ENOUGH = 400  # effective draws
# With more unknowns than this, the curvature tends to change across the posterior, and a chain with
# one step size sticks in the tails. So steps are smaller, and every fourth path takes short ones.
_FEW_UNKNOWNS = 10
Chain = dict[str, np.ndarray]  # a row for the start and for each iteration
Draw = dict[str, Array]  # one of those rows
STATS = ("potential", "energy", "acceptance_rate", "n_steps", "step_size", "diverging", "failed")


class Stage(NamedTuple):
    """What stays the same for a window of iterations."""

    covariance: np.ndarray
    momentum_scale: np.ndarray
    tunes: bool
    target: float
    short: float  # the factor on the step of every fourth path


def _stretch(
    depth: int, problem: Problem, stage: Stage, last: Draw, seeds: Array, first: Array, count: Array
) -> Draw:
    """The `count` iterations after `last`, as rows."""
    # NumPyro's public sampler cannot change its metric between windows without compiling again.
    with untraced():
        from numpyro.infer import hmc_util

    def potential(z: Array) -> Array:
        energy = problem.energy(z, Target.DENSITY)
        return energy * jnp.where(jnp.isfinite(energy), 1.0, jnp.nan)  # its gradient too

    kinetic, tune = hmc_util.euclidean_kinetic_energy, hmc_util.dual_averaging()[1]
    leapfrog = hmc_util.velocity_verlet(potential, kinetic, problem.mode == "forward")[1]
    stream = jax.random.fold_in(jax.random.key(seeds[0]), seeds[1])

    def iterate(i: Array, carry: tuple[Draw, Draw]) -> tuple[Draw, Draw]:
        now, rows = carry
        kick, choice = jax.random.split(jax.random.fold_in(stream, first + i))
        momentum = stage.momentum_scale @ jax.random.normal(kick, now["z"].shape)
        state = hmc_util.IntegratorState(now["z"], momentum, now["potential"], now["gradient"])
        tuning = (*now["tuning"][:3], now["tuning"][3].astype(int), now["tuning"][4])
        size = jnp.exp(tuning[0]) * jnp.where((first + i) % 4 == 3, stage.short, 1.0)
        path = hmc_util.build_tree(
            leapfrog, kinetic, state, stage.covariance, size, choice, max_tree_depth=depth
        )
        rate = path.sum_accept_probs / path.num_proposals
        # A failed solve ends the path, and leaves NaN at that end.
        failed = path.diverging & ~jnp.isfinite(path.z_left_grad + path.z_right_grad).all()
        tuned = jnp.stack(tune(stage.target - rate, tuning))
        now = {
            "z": path.z_proposal,
            "gradient": path.z_proposal_grad,
            "tuning": jnp.where(stage.tunes, tuned, now["tuning"]),
            "potential": path.z_proposal_pe,
            "energy": path.z_proposal_energy,
            "acceptance_rate": rate,
            "n_steps": path.num_proposals,
            "step_size": size,
            "diverging": path.diverging & ~failed,
            "failed": failed,
        }
        now = jax.tree.map(lambda x: jnp.asarray(x, jnp.float64), now)
        return now, jax.tree.map(
            lambda a, x: jax.lax.dynamic_update_index_in_dim(a, x, i, 0), rows, now
        )

    rows = jax.tree.map(lambda x: jnp.zeros((_LONGEST_STRETCH, *x.shape)), last)
    return jax.lax.fori_loop(0, count, iterate, (last, rows))[1]


_STRETCH = Program(_stretch, 1)


def dispersed_starts(
    objective: Objective, mode: np.ndarray, basis: np.ndarray, options: SampleOptions
) -> dict[str, np.ndarray]:
    """Twice as spread as the curvature suggests, and drawn in only where the density is hopeless."""
    random, lowest, rows = np.random.default_rng([options.seed, 1]), objective(mode)[0], []
    for _ in range(options.chains):
        for spread in 2 * 0.93 ** np.arange(200):
            z = mode + spread * basis @ random.standard_normal(len(mode))
            potential, gradient = objective(z)
            if potential < lowest + 10 * len(mode) + 20:
                break
        else:
            raise ComputationError(
                "No start near the mode could be solved. Check the [solver] options."
            )
        rows.append((z, potential, gradient))
    columns = map(np.array, zip(*rows, strict=True))
    return dict(zip(("z", "potential", "gradient"), columns, strict=True)) | {"basis": basis}


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-14 * values.max()) ** exponent) @ vectors.T


def _refined(basis: np.ndarray, chains: list[Chain], window: slice) -> np.ndarray:
    """The geometric mean of the draws' covariance and the inverse of their gradients'."""

    def scatter(key: str, change: np.ndarray) -> np.ndarray:
        rows = (
            np.concatenate([c[key][window] - c[key][window].mean(axis=0) for c in chains]) @ change
        )
        return rows.T @ rows + (5 + 0.5 * len(basis)) * np.eye(len(basis))

    root = _power(scatter("gradient", basis), 0.5)
    inverse = np.linalg.inv(root)
    mean = inverse @ _power(root @ scatter("z", np.linalg.inv(basis).T) @ root, 0.5) @ inverse
    return basis @ _power(mean, 0.5)


def _tuning_from(log_size: float) -> np.ndarray:
    return np.array([log_size, log_size, 0.0, 0.0, log_size + np.log(2)])


def run_chains(
    problem: Problem,
    starts: dict[str, np.ndarray],
    options: SampleOptions,
    folder: Path | None,
    bar: Progress,
) -> Chain:
    """Every draw after warm-up, by chain and draw. The same whether or not it was resumed."""
    stretch, basis = _STRETCH.bind(options.max_depth, problem), starts["basis"]
    blank = {key: np.zeros(1) for key in STATS} | {"tuning": np.zeros((1, 5))}
    chains = [
        (folder and read_arrays(folder / f"chain-{i}.npz"))
        or blank | {key: starts[key][i : i + 1] for key in ("z", "potential", "gradient")}
        for i in range(options.chains)
    ]
    bar.advance(sum(len(chain["z"]) - 1 for chain in chains))
    refinements = {int(share * options.warmup) for share in _WINDOWS if options.warmup >= 40}
    stops = [options.warmup + count for count in ([options.draws] if options.draws else _DRAWS)]
    edges = sorted({0, *refinements, options.warmup, *stops})
    target, short = (0.8, 1.0) if len(basis) <= _FEW_UNKNOWNS else (0.88, 0.45)

    def kept(key: str, end: int) -> np.ndarray:
        return np.stack([chain[key][options.warmup + 1 : end + 1] for chain in chains])

    log_size = np.log(0.7 * len(basis) ** -0.25)

    def advance(i: int, stage: Stage, begin: int, end: int, log_size: float) -> None:
        count, saved = 4, time.monotonic()
        while (done := len(chains[i]["z"]) - 1) < end:
            last = {key: values[-1] for key, values in chains[i].items()}
            last["tuning"] = _tuning_from(log_size) if done == begin else last["tuning"]
            count, started = min(count, end - done), time.monotonic()
            rows = stretch(stage, last, np.array([options.seed, i]), done, count)
            chains[i] = {
                key: np.concatenate([chains[i][key], np.asarray(rows[key])[:count]]) for key in rows
            }
            if folder and (time.monotonic() - saved > 1 or done + count == end):
                write_arrays(folder / f"chain-{i}.npz", chains[i])
                saved = time.monotonic()
            bar.advance(count)
            count = min(4 * count, _LONGEST_STRETCH) if time.monotonic() - started < 0.3 else count

    for begin, end in itertools.pairwise(edges):
        if begin in stops and mixing(kept("z", begin))["ess"].min() > _ENOUGH:
            end = begin
            break
        tunes = begin < options.warmup
        stage = Stage(
            basis @ basis.T,
            np.linalg.inv(basis).T,
            tunes,
            options.target_accept or target,
            1.0 if tunes else short,
        )
        bar.total = options.chains * max(end, stops[0])
        if not begin:
            bar.note("compiling")
            stretch(stage, {k: v[0] for k, v in chains[0].items()}, np.zeros(2, int), 0, 0)
        bar.note("warming up" if stage.tunes else "drawing")
        work = functools.partial(advance, stage=stage, begin=begin, end=end, log_size=log_size)
        list(runtime.in_threads(work, range(options.chains)))
        log_size = np.median([chain["tuning"][end, 1] for chain in chains])
        if end in refinements:
            basis = _refined(basis, chains, slice(max(begin, end // 3) + 1, end + 1))
    return {key: kept(key, end) for key in ("z", *STATS)}
