"""Every equilibrium that a search finds, with its stability."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...model.model import Model
from ...support.document import Location
from .. import lapack
from ..dynamics import Dynamics
from ..reproduction.disease_free import shared_out, tidy_free_state
from ..reproduction.threshold import checked_free_state
from ..system import freeze, with_jacobian
from .roots import Company, roots_in, state_of
from .stability import Spectrum, routh_hurwitz, spectrum
from .subspaces import Subspace, conserved_totals, endemic_subspaces, subspace_of

SEARCH = (
    "Equilibria are sought by Newton's method on the logs of the compartments, from {starts} starts "
    "for each set of diseases. That is no proof that none was missed."
)


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """The eigenvalues leave out the zeros of conserved totals. `growth` is their largest real part."""

    diseases: tuple[str, ...]  # those that are present
    state: dict[str, float]
    stable: bool
    growth: float
    eigenvalues: np.ndarray
    characteristic_polynomial: list[float]  # highest power first; empty past degree 30
    routh_hurwitz: list[dict[str, Any]]
    continuum: str  # if it is one of a continuum, which one; otherwise empty
    subspace: Subspace = field(repr=False)
    spectrum: Spectrum = field(repr=False)
    _at: float = field(repr=False)

    @property
    def kind(self) -> str:
        """`disease-free`, `endemic` (one disease) or `coexistence`."""
        return ("disease-free", "endemic", "coexistence")[min(len(self.diseases), 2)]

    @property
    def vector(self) -> np.ndarray:
        return np.array(list(self.state.values()))

    def follow(self, model: Model) -> dict[str, Array]:
        """This equilibrium in a model with the same or nearby values, which may be traced.

        Derivatives come from the implicit function theorem. NaN if Newton's method loses it.
        """
        subspace = self.subspace
        places = tuple(np.flatnonzero(subspace.members).tolist()), tuple(subspace.pivots.tolist())
        state = _follow(
            model, self._at, self.vector, subspace.totals, subspace.support, subspace.heirs, *places
        )
        return dict(
            zip(model.compartments, state.reshape(-1, *model.diagram.row_shape), strict=True)
        )

    def to_dict(self) -> dict[str, Any]:
        plain = {k: v for k, v in vars(self).items() if k not in ("subspace", "spectrum", "_at")}
        pairs = [[value.real, value.imag] for value in self.eigenvalues]
        return {"kind": self.kind, **plain, "eigenvalues": pairs}

    def __repr__(self) -> str:
        present = " and ".join(self.diseases) or "no disease"
        return f"<Equilibrium with {present}: {'stable' if self.stable else 'not stable'}>"


@jax.jit(static_argnums=(6, 7))
def _follow(
    model: Model, at: Any, y: Any, totals: Any, support: Any, heirs: Any, members: Any, pivots: Any
) -> Any:
    system = freeze(model, at)
    place = np.eye(len(y))[list(members)]
    rest = y * (1 - place.sum(axis=0))

    def equations(x: Any) -> Any:
        state = rest + x @ place
        drift = totals @ (state - shared_out(system.start, heirs))
        return place @ system.field(state).at[np.array(pivots, int)].set(drift)

    def newton(function: Any, x: Any) -> Any:
        def step(x: Any, _: None) -> tuple[Any, Any]:
            value, slope = with_jacobian(function, x)
            move = lapack.solve(slope, value)
            return x - move, move

        x, moves = jax.lax.scan(step, x, length=20)
        kept = jnp.where((place @ support > 0) & (place @ y > 0), x > 1e-12 * (place @ y), True)
        sound = kept & (jnp.abs(moves[-1]) <= 1e-8 * jnp.abs(x) + 1e-14 * y.sum())
        return x * jnp.where(sound.all(), 1.0, jnp.nan)

    def linear(function: Any, right: Any) -> Any:
        return lapack.inverse(jax.jacfwd(function)(right)) @ right

    return rest + jax.lax.custom_root(equations, place @ y, newton, linear) @ place


def default_starts(dynamics: Dynamics) -> int:
    return 48 if dynamics.size <= 40 else 16 if dynamics.size <= 120 else 6


def _continuum(dynamics: Dynamics, subspace: Subspace, company: Company) -> str:
    """The totals that the whole model conserves, such as a population's size, make no continuum."""
    if company is Company.EXAMPLE:
        return "It is one of a continuum, and the initial state leads to none of them."
    if company is Company.REACHED:
        return (
            "It is one of a continuum: where the initial state leads without the absent diseases."
        )
    if len(subspace.totals) and len(subspace.totals) > len(
        conserved_totals(dynamics, dynamics.live)[0]
    ):
        return (
            "It is one of a continuum: that with the totals which the initial state keeps without "
            "the absent diseases."
        )
    return ""


def _describe(
    dynamics: Dynamics, subspace: Subspace, y: np.ndarray, company: Company = Company.ISOLATED
) -> Equilibrium:
    found = spectrum(dynamics, subspace, y)
    return Equilibrium(
        dynamics.diseases_in(y > 0),
        dict(zip(dynamics.columns, y.tolist(), strict=True)),
        found.stable,
        found.growth,
        found.eigenvalues,
        *routh_hurwitz(found.eigenvalues),
        _continuum(dynamics, subspace, company),
        subspace,
        found,
        dynamics.at,
    )


def endemic_equilibria(dynamics: Dynamics, starts: int) -> list[Equilibrium]:
    counters = dynamics.balance(np.ones(dynamics.size)).start * ~dynamics.live
    found = [
        _describe(dynamics, subspace, state_of(subspace, logs) + counters, company)
        for subspace in endemic_subspaces(dynamics)
        for logs, company in roots_in(dynamics, subspace, starts)
    ]
    order = list(dynamics.carriers)
    return sorted(
        found,
        key=lambda e: (
            len(e.diseases),
            [*map(order.index, e.diseases)],
            e.vector @ dynamics.infected / e.vector.sum(),
        ),
    )


def free_equilibrium(dynamics: Dynamics, state: Any) -> Equilibrium:
    return _describe(
        dynamics, subspace_of(dynamics, np.zeros(dynamics.size, bool)), tidy_free_state(state)
    )


def equilibria(model: Model, *, at: float = 0.0, starts: int | None = None) -> list[Equilibrium]:
    """The disease-free equilibrium, then those with one disease, then those with several.

    As for R0, schedules are held at the time `at`, and imported infection is left out. The search
    runs from `starts` states for each set of diseases, and is no proof that none was missed.
    """
    state, dynamics = checked_free_state(model, at), Dynamics(model, at)
    starts = default_starts(dynamics) if starts is None else Location("starts").count(starts)
    return [free_equilibrium(dynamics, state), *endemic_equilibria(dynamics, starts)]
