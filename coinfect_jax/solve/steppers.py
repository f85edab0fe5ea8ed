"""A wrapper round diffrax's solvers, for schedules and for steps that go wrong."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import optimistix
from jax.lax import stop_gradient

from ..support.arrays import Array, Numeric, PyTree
from .controller import Crossing, StepReport
from .events import Events
from .jumps import Memory
from .own_solver import innermost
from .peaks import Peak, PeakTracker
from .problem import Saltation
from .timeline import Inputs, Timeline
from .troughs import Follower, Following


class Chord(diffrax.VeryChord):
    """Stops once an iteration moves far less than the tolerance.

    diffrax's own test also wants the moves to shrink, which rounding prevents in stiff models. On
    Robertson's problem that made it take 47 times as many steps.
    """

    def terminate(
        self, fn: object, y: PyTree, args: PyTree, options: object, state: PyTree, tags: object
    ) -> PyTree:
        results, done = optimistix.RESULTS, state.diffsize < 0.1
        growing = (state.step >= 2) & ~done & ~(state.diffsize < 2 * state.diffsize_prev)
        failed = growing | (state.result != results.successful)
        return done | failed, results.where(
            failed, results.nonlinear_divergence, results.successful
        )


class Carried(NamedTuple):
    """`Piecewise`'s state between steps. diffrax forgets that of a rejected step."""

    inner: PyTree  # the wrapped solver's own
    peaks: list[Peak] | None
    memory: Memory | None  # of the events
    following: Following | None


class Piecewise(diffrax.AbstractAdaptiveSolver, diffrax.AbstractWrappedSolver):
    """Runs `solver` with the schedules' pieces at each step's start. Its `args` is a `Timeline`.

    Around each step it fires the events that are due, looks for peaks and troughs, and writes a
    `StepReport` for the controller.

    A step that overflows is rejected, but in reverse mode its zero cotangent times NaN would still
    spoil the gradient. So no gradient leaves such a step.
    """

    solver: PyTree  # type: ignore[misc]
    mode: str
    peaks: PeakTracker | None = None
    saltation: Saltation | None = None
    events: Events | None = None
    memory: Memory | None = None  # of the events, at the start
    follower: Follower | None = None

    @property
    def scan_kind(self) -> str:
        return innermost(self).scan_kind

    @property
    def root_finder(self) -> diffrax.VeryChord:
        return innermost(self).root_finder

    @property
    def term_structure(self) -> PyTree:
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> PyTree:  # type: ignore[override]
        if self._works_in_units:
            return functools.partial(_CurveInUnits.of, self.solver.interpolation_cls)
        return self.solver.interpolation_cls

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return self.solver.order(terms)

    def error_order(self, terms: diffrax.AbstractTerm) -> PyTree:
        return self.solver.error_order(terms)

    def func(self, terms: diffrax.AbstractTerm, t0: Numeric, y0: PyTree, args: Timeline) -> PyTree:
        return self.solver.func(terms, t0, y0, args.during_step_from(t0))

    def init(
        self, terms: diffrax.AbstractTerm, t0: Numeric, t1: Numeric, y0: PyTree, args: Timeline
    ) -> PyTree:
        inputs = args.during_step_from(t0)
        return Carried(
            inner=self.solver.init(terms, t0, t1, y0, inputs),
            peaks=self.peaks.begin(t0, y0, inputs) if self.peaks else None,
            memory=self.memory,
            following=self.follower and self.follower.begin(y0),
        )

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Numeric,
        t1: Numeric,
        y0: PyTree,
        args: Timeline,
        solver_state: PyTree,
        made_jump: PyTree,
    ) -> tuple[PyTree, ...]:
        inner, peaks, memory, following = solver_state
        if self.events:
            before_events = y0
            y0, memory, fired = self.events.fire(
                jnp.asarray(t0), y0, memory, args, with_derivatives=self.mode != "none"
            )
            made_jump = made_jump | fired
            if self.follower:
                following = self.follower.after_events(following, before_events, y0)

        inputs = args.during_step_from(t0)
        if not isinstance(innermost(self), diffrax.AbstractRungeKutta):
            # Those heed `made_jump`. Another may remember states from before the jump.
            fresh = self.solver.init(terms, t0, t1, y0, inputs)
            inner = jax.tree.map(functools.partial(jnp.where, made_jump), fresh, inner)
        step = functools.partial(self._advance, terms, made_jump)
        if self.mode in _GUARDS:
            step = functools.partial(_GUARDS[self.mode], step)
        y1, error, dense, inner, result = step((t0, t1, y0, inputs, inner))

        if self._is_implicit:
            # A Newton iteration that failed calls for a shorter step (diffrax's issue 752).
            solved = result == diffrax.RESULTS.successful
            error = jax.tree.map(lambda e: jnp.where(solved, e, jnp.inf), error)
            result = diffrax.RESULTS.successful

        curve = self.interpolation_cls(t0=t0, t1=t1, **dense)
        atol = crossing = None
        if self.peaks:
            peaks = self.peaks.after(peaks, curve, inputs)
        if self.follower:
            atol, following = self.follower.after_step(following, t1, y0, y1)
        if self.events:
            is_endless = memory.streak.max() > self.events.longest_streak
            crossing = Crossing(
                time=self.events.first_crossing(*stop_gradient((curve, memory, inputs))),
                is_endless=jnp.asarray(is_endless, float),  # diffrax takes the report for floats
            )
        report = StepReport(error, atol, crossing)
        return y1, report, dense, Carried(inner, peaks, memory, following), result

    @property
    def _is_implicit(self) -> bool:
        return isinstance(innermost(self), diffrax.AbstractImplicitSolver)

    @property
    def _works_in_units(self) -> bool:
        return self._is_implicit and self.follower is not None

    def _advance(self, terms: diffrax.AbstractTerm, made_jump: PyTree, given: PyTree) -> PyTree:
        """The wrapped solver's step. `given` holds all that has a gradient."""
        t0, t1, y0, inputs, _ = given
        if self._works_in_units:
            assert self.follower
            units = self.follower.units(y0)
            y1, *rest = _step_in_units(self.solver, terms, units, given, made_jump)
        else:
            y1, *rest = self.solver.step(terms, *given, made_jump)
        if self.saltation:
            y1 = self.saltation(t0, t1, y0, y1, inputs)
        return y1, *rest


class _CurveInUnits(diffrax.AbstractLocalInterpolation):
    """The interpolant of a step that was taken in `units`, with its values in ordinary ones."""

    t0: PyTree  # type: ignore[misc]
    t1: PyTree  # type: ignore[misc]
    curve: PyTree
    units: PyTree

    @classmethod
    def of(cls, kind: PyTree, *, t0: PyTree, t1: PyTree, units: PyTree, own: PyTree) -> PyTree:
        return cls(t0, t1, kind(t0=t0, t1=t1, **own), units)

    def evaluate(self, t0: PyTree, t1: PyTree = None, left: bool = True) -> PyTree:
        return jax.tree.map(jnp.multiply, self.curve.evaluate(t0, t1, left), self.units)


def _step_in_units(
    solver: PyTree, terms: diffrax.AbstractTerm, units: PyTree, given: PyTree, made_jump: PyTree
) -> PyTree:
    """An implicit step, with each number of the state measured in its own unit.

    Newton's method has one absolute tolerance for all numbers, and its linear solve spreads the
    rounding errors of large ones over small ones. Either would drown a trough.
    """

    def in_units(state: PyTree) -> PyTree:
        return jax.tree.map(jnp.divide, state, units)

    def restored(state: PyTree) -> PyTree:
        return jax.tree.map(jnp.multiply, state, units)

    def field(t: Numeric, scaled: PyTree, inputs: Inputs) -> PyTree:
        return in_units(terms.vf(t, restored(scaled), inputs))

    t0, t1, y0, inputs, carried = given
    step = (diffrax.ODETerm(field), t0, t1, in_units(y0), inputs)
    reuses_last_slope = isinstance(solver, diffrax.AbstractDIRK) and carried is not None
    if reuses_last_slope:  # of the step before, which had other units
        is_first, slope = carried
        scaled: PyTree = (is_first, in_units(slope))
        y1, error, dense, (is_first, slope), result = solver.step(*step, scaled, made_jump)
        carried = (is_first, restored(slope))
    else:
        # We cannot change the units of what another solver remembers, so it starts each step afresh.
        y1, error, dense, _, result = solver.step(*step, solver.init(*step), made_jump)
    return restored(y1), restored(error), {"units": units, "own": dense}, carried, result


def _is_sound(error: PyTree) -> Array:
    return jnp.all(jnp.array([jnp.all(jnp.abs(e) < 1e100) for e in jax.tree.leaves(error)]))


def _guard_both(step: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
    """Tries the step first. This costs a step, but unlike `custom_vjp` it allows forward mode."""
    sound = _is_sound(step(stop_gradient(inputs))[1])
    return step(jax.tree.map(lambda x: jnp.where(sound, x, stop_gradient(x)), inputs))


def _guard_reverse(step: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
    """The verdict on the step travels back to its inputs as the cotangent of a dummy `token`."""
    inputs, token = _gate(inputs)
    y1, error, *rest = step(inputs)
    return _signal(y1, token, _is_sound(error)), error, *rest


_GUARDS = {"reverse": _guard_reverse, "both": _guard_both}


@jax.custom_vjp
def _gate(inputs: PyTree) -> tuple[PyTree, PyTree]:
    return inputs, jnp.zeros(())


def _gate_forward(inputs: PyTree) -> tuple[PyTree, None]:
    return (jax.custom_derivatives.custom_vjp_primal_tree_values(inputs), jnp.zeros(())), None


def _gate_backward(_: None, cotangents: tuple[PyTree, PyTree]) -> tuple[PyTree]:
    def is_zero(x: object) -> bool:
        return isinstance(x, jax.custom_derivatives.SymbolicZero)

    gradient, unsound = cotangents
    if is_zero(unsound):
        return (gradient,)
    return (jax.tree.map(lambda x: x if is_zero(x) else jnp.where(unsound > 0, 0.0, x), gradient),)


_gate.defvjp(_gate_forward, _gate_backward, symbolic_zeros=True)


@jax.custom_vjp
def _signal(y: PyTree, token: Array, sound: Array) -> PyTree:
    return y


_signal.defvjp(
    lambda y, token, sound: (y, sound),
    lambda sound, cotangent: (cotangent, jnp.where(sound, 0.0, 1.0), None),
)
