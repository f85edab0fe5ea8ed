"""Draws of the rows after an origin, from the normal approximation of the posterior there.

The data tie the unknowns to a thin, curved ridge. A normal draw leaves it along a tangent, and years of
a nonlinear model turn that into a run that fits no row. So the past acts on a forecast through its
slopes alone, as in the delta method. The walks' latest knots and their future steps have had no time
to stray, and go through the model itself, which keeps its bounds on growth.
"""

import numpy as np
from scipy import special

from ..likelihood.problem import Prediction, Problem
from ..support.arrays import Array
from ..support.records import updated
from .optimise import Minimum, whitening
from .scores import points_of, replicate, score_many

_STEP = 0.02  # of the differences, in standard errors
_FLATTEST = 0.05  # curvature
_TINY = 1e-12
_ADDITIVE = ("normal", "laplace")  # the noises whose mean may be negative


def _linked(noise: str, mean: Array) -> np.ndarray:
    """On a scale that has no bounds."""
    if noise == "binomial":
        return special.logit(np.clip(mean, _TINY, 1 - _TINY))
    return np.asarray(mean) if noise in _ADDITIVE else np.log(np.maximum(mean, 1e-100))


def _unlinked(noise: str, linked: np.ndarray) -> np.ndarray:
    if noise == "binomial":
        return special.expit(linked)
    return linked if noise in _ADDITIVE else np.exp(np.minimum(linked, 100))


def _latest_knots(problem: Problem, origin: float) -> np.ndarray:
    """Their places in the vector: the two on either side of the origin, and all later ones."""
    found: list[Array] = [np.zeros(0, int)]
    for unknown, places in problem.parts(np.arange(problem.size)):
        if unknown.knots:
            found.append(places[max(np.searchsorted(unknown.knots, origin) - 1, 0) :])
    return np.concatenate(found)


def _walked_on(
    problem: Problem,
    points: dict[str, np.ndarray],
    steps: dict[str, np.ndarray],
    span: tuple[float, float],
    random: np.random.Generator,
) -> dict[str, np.ndarray]:
    """With new steps for the knots in `span` that no row reaches, each draw at its own size of step."""
    for u in (u for u in problem.unknowns if u.knots):
        known, needed = np.searchsorted(u.knots, np.array(span) * (1 - 1e-9)) + 1
        short = updated(u, knots=u.knots[:needed])
        for i, values in enumerate(points[u.name]):
            walk = short.with_walk(steps[u.step][i]) if u.step else short
            values[:needed] = walk.walk_on(values[:known], random)
    return points


def draw_forecasts(
    problem: Problem,
    centre: Minimum,
    origin: float,
    end: float,
    count: int,
    random: np.random.Generator,
) -> list[np.ndarray]:
    """For each series, draws by row. Only the rows up to `end` mean anything; NaN if a solve failed."""
    problem, basis = problem.up_to(end), whitening(centre.hessian, _FLATTEST)
    normal = random.standard_normal((count, problem.size))
    moves, latest = normal @ basis.T, _latest_knots(problem, origin)
    # The latest knots' own moves are what is left of them once they have followed the other unknowns.
    back = np.linalg.inv(basis)
    precision, own = back.T @ back, np.zeros_like(moves)
    own[:, latest] = np.linalg.solve(
        precision[np.ix_(latest, latest)], precision[latest] @ moves.T
    ).T
    points = {name: x.copy() for name, x in points_of(problem, centre.z + own).items()}
    points = _walked_on(
        problem, points, points_of(problem, centre.z + moves), (origin, end), random
    )
    runs = score_many(problem, points)[0]
    probes = centre.z + _STEP * np.vstack([basis.T, -basis.T])
    near = score_many(problem, points_of(problem, probes))[0]
    weights = (moves - own) @ back.T / (2 * _STEP)

    def shifted(noise: str, values: Array, nearby: Array) -> np.ndarray:
        ahead, behind = np.split(_linked(noise, nearby), 2)
        return _unlinked(noise, _linked(noise, values) + weights @ (ahead - behind))

    means = tuple(map(shifted, (rows.noise for rows in problem.rows), runs.means, near.means))
    parameters = tuple(
        np.where(values > 0, shifted("lognormal", values, nearby), np.nan)
        for values, nearby in zip(runs.parameters, near.parameters, strict=True)
    )
    return replicate(problem, Prediction(means, parameters, runs.status), random)
