"""A wrapper round diffrax's solvers, for schedules and for steps that go wrong."""

from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import optimistix
from jax.lax import stop_gradient

from ..support.arrays import Array, Numeric, PyTree
from .controller import Crossing
from .events import Events
from .integrate import Saltation
from .jumps import Memory
from .peaks import PeakTracker
from .timeline import Timeline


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


class Piecewise(diffrax.AbstractAdaptiveSolver, diffrax.AbstractWrappedSolver):
    """Runs `solver` with the schedules' pieces at each step's start. Its `args` is a `Timeline`.

    Its state also holds the `peaks` and `memory` so far, so that those of a rejected step are forgotten.

    A step that overflows is rejected, but in reverse mode its zero cotangent times NaN would still
    spoil the gradient. So no gradient leaves such a step.
    """

    solver: PyTree  # type: ignore[misc]
    mode: str
    peaks: PeakTracker | None = None
    saltation: Saltation | None = None
    events: Events | None = None
    memory: Memory | None = None  # of the events, at the start

    @property
    def scan_kind(self) -> str:
        return self.solver.scan_kind

    @property
    def root_finder(self) -> diffrax.VeryChord:
        return self.solver.root_finder

    @property
    def term_structure(self) -> PyTree:
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> PyTree:  # type: ignore[override]
        return self.solver.interpolation_cls

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return self.solver.order(terms)

    def func(self, terms: diffrax.AbstractTerm, t0: Numeric, y0: PyTree, args: Timeline) -> PyTree:
        return self.solver.func(terms, t0, y0, args.during_step_from(t0))

    def init(
        self, terms: diffrax.AbstractTerm, t0: Numeric, t1: Numeric, y0: PyTree, args: Timeline
    ) -> PyTree:
        inputs = args.during_step_from(t0)
        peaks = self.peaks and self.peaks.begin(t0, y0, inputs)
        return self.solver.init(terms, t0, t1, y0, inputs), peaks, self.memory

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
        memory = solver_state[2]
        if self.events:
            y0, memory, fired = self.events.fire(
                jnp.asarray(t0), y0, memory, args, with_derivatives=self.mode != "none"
            )
            made_jump = made_jump | fired

        def step(inputs: PyTree) -> PyTree:
            y1, *rest = self.solver.step(terms, *inputs, made_jump)
            if self.saltation:
                begin, end, before, during, _ = inputs
                y1 = self.saltation(begin, end, before, y1, during)
            return y1, *rest

        inputs = (t0, t1, y0, args.during_step_from(t0), solver_state[0])
        guard = {"reverse": _guard_reverse, "both": _guard_both}.get(self.mode)
        y1, error, dense, state, result = guard(step, inputs) if guard else step(inputs)
        if isinstance(self.solver, diffrax.AbstractImplicitSolver):
            # A Newton iteration that failed calls for a shorter step (diffrax's issue 752).
            solved = result == diffrax.RESULTS.successful
            error = jax.tree.map(lambda e: jnp.where(solved, e, jnp.inf), error)
            result = diffrax.RESULTS.successful
        curve = self.interpolation_cls(t0=t0, t1=t1, **dense)
        peaks = self.peaks and self.peaks.after(solver_state[1], curve, inputs[3])
        if self.events:
            time = self.events.first_crossing(*stop_gradient((curve, memory, inputs[3])))
            error = error, Crossing(time, 1.0 * (memory.streak.max() > self.events.longest_streak))
        return y1, error, dense, (state, peaks, memory), result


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
