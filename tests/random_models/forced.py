"""A random case with a season and events added, and its results by SciPy, in natural units."""

import copy
import itertools
from dataclasses import replace
from random import Random

import numpy as np
from records import Name, Parameter, tables
from reference import Reference
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from strategy import Case

END = 20.0
TIGHT = {"method": "LSODA", "rtol": 1e-11, "atol": 1e-15}


class Forced:
    """One disease has a season and repeated treatment, and any vaccine has campaigns.

    A run also has seeding, a cull of a fixed number, a steady one, and a lockdown.
    """

    def __init__(self, case: Case, numbers: Random):
        self.recipe = recipe = copy.deepcopy(case.recipe)
        self.spelling = replace(case.spelling, time_unit="day")
        disease, uniform = numbers.choice(recipe.diseases), numbers.uniform
        self.ill = f"I_{disease}"
        recipe.parameters |= {"season": Parameter(1.0, {}), "contact": Parameter(1.0, {})}
        recipe.definitions[f"force_{disease}"] *= Name("season") * Name("contact")
        self.reference = Reference(recipe)

        self.period, self.shape = uniform(2, 7), numbers.choice(["step", "linear"])
        self.knots = self.period * np.array([0, uniform(0.1, 0.4), uniform(0.5, 0.9)])
        self.levels = [uniform(0.3, 2) for _ in self.knots]
        self.pulse_at = uniform(0.05, 0.95) * self.period
        self.pulses = [(self.ill, "S", uniform(0.1, 0.6))]
        if "V" in recipe.compartments:
            self.pulses.append(("S", "V", uniform(0.1, 0.6)))
        self.seed_at, self.seeded = uniform(0.5, 10), uniform(0.001, 0.05)
        self.cull_at, self.culled = uniform(0.5, 10), uniform(0.02, 0.2)
        self.steady, self.factor = uniform(0.001, 0.01), uniform(0.1, 0.6)
        self.high = self.low = np.inf
        unchecked, _ = self.run(np.linspace(0, END, 101))
        self.high = uniform(0.4, 0.8) * max(map(self.prevalence, unchecked))
        self.low = uniform(0.4, 0.8) * self.high

    # The model file

    def periodic_tables(self) -> dict:
        time, written = self.spelling.units["time"], tables(self.recipe, self.spelling)
        written["parameters"]["season"] = {
            "times": (self.knots * time).tolist(),
            "values": self.levels,
            "period": self.period * time,
            "shape": self.shape,
        }
        moves = [f"{source} -> {target}: {share}" for source, target, share in self.pulses]
        pulse = {"at": self.pulse_at * time, "every": self.period * time, "move": moves}
        return written | {"events": {"pulse": pulse}}

    def all_tables(self) -> dict:
        time, size = (self.spelling.units[key] for key in ("time", "people"))
        written = self.periodic_tables()
        written["flows"]["steady"] = f"S -> : count({self.steady * size / time})"
        written["events"] |= {
            "arrival": {"at": self.seed_at * time, "move": f"-> {self.ill}: {self.seeded * size}"},
            "cull": {"at": self.cull_at * time, "move": f"S -> : count({self.culled * size})"},
            "lockdown": {
                "when": f"{self.ill} > {self.high * size}",
                "until": f"{self.ill} < {self.low * size}",
                "scale": {"contact": self.factor},
            },
        }
        return written

    # The reference

    def places(self, compartment: str) -> np.ndarray:
        """By stage and group."""
        names = [name.partition("#")[0] for name, _ in self.reference.states]
        return np.flatnonzero(np.array(names) == compartment).reshape(-1, self.recipe.width)

    def prevalence(self, y: np.ndarray) -> float:
        return float(y[self.places(self.ill)].sum())

    def values(self, t: float, within: float, contact: float = 1.0) -> np.ndarray:
        """`within` is a time inside the same piece of the schedule, which settles its ends."""
        if self.shape == "linear":
            season = np.interp(t, self.knots, self.levels, period=self.period)
        else:
            season = self.levels[np.searchsorted(self.knots, within % self.period) - 1]
        return np.r_[self.reference.values[:-2], season, contact]

    def pulse(self) -> np.ndarray:
        """The matrix that takes the state before it to the state after. Its arrows act at once."""
        before = np.eye(len(self.reference.states))
        after = before.copy()
        for source, target, share in self.pulses:
            moved = share * before[self.places(source)]
            after[self.places(source)] -= moved
            after[self.places(target)[0]] += moved.sum(axis=0)
        return after

    def run(self, times: np.ndarray) -> tuple[np.ndarray, int]:
        """The states, and how often the lockdown began or ended."""
        well, tau = self.places("S")[0], 0.1 / self.spelling.units["time"]
        starts = np.arange(0, END, self.period)
        pulses, knots = starts + self.pulse_at, np.add.outer(starts, self.knots).ravel()
        stops = np.unique(np.r_[times, pulses, knots, self.seed_at, self.cull_at])

        def change(t, y, within, locked):
            slope = self.reference.field(y, self.values(t, within, self.factor if locked else 1))
            slope[well] -= y[well] * self.steady / np.maximum(y[well], self.steady * tau)
            return slope

        def switch(_t, y, _within, locked):
            return self.low - self.prevalence(y) if locked else self.prevalence(y) - self.high

        switch.terminal, switch.direction = True, 1
        y, locked, switches = self.reference.start.copy(), False, 0
        saved = [y.copy()]
        for t, stop in itertools.pairwise(stops[stops <= END]):
            within, now = (t + stop) / 2, t
            crossed = switch(now, y, within, locked) > 0  # at the start, or by a move
            while now < stop:
                locked, switches = locked ^ crossed, switches + crossed
                leg = solve_ivp(
                    change, (now, stop), y, events=switch, args=(within, locked), **TIGHT
                )
                assert leg.success, leg.message
                now, y, crossed = leg.t[-1], leg.y[:, -1].copy(), leg.status == 1
            if stop in pulses:
                y = self.pulse() @ y
            if stop == self.seed_at:
                y[self.places(self.ill)[0]] += self.seeded
            if stop == self.cull_at:
                y[well] -= np.minimum(y[well], self.culled)
            if stop in times:
                saved.append(y.copy())
        return np.array(saved), switches

    def _over_a_period(self, change, x: np.ndarray, pulse) -> np.ndarray:
        for t, stop in itertools.pairwise(np.sort([*self.knots, self.pulse_at, self.period])):
            leg = solve_ivp(
                change, (t, stop), x, "DOP853", args=((t + stop) / 2,), rtol=1e-10, atol=1e-20
            )
            assert leg.success, leg.message
            x = pulse(leg.y[:, -1]) if stop == self.pulse_at else leg.y[:, -1]
        return x

    def periodic_r0(self) -> float:
        """The divisor of new infections at which the monodromy matrix has spectral radius 1."""
        reference, pulse = self.reference, self.pulse()
        rows, n = reference.carriers(self.recipe.diseases), len(pulse)
        unit = np.eye(rows.sum())

        def free(t, y, within):
            return reference.local_field(y, self.values(t, within)) * ~rows

        y, before = reference.disease_free(), np.inf
        while np.abs(y - before).max() > 1e-10:
            before, y = y, self._over_a_period(free, y, pulse.__matmul__)

        def jump(z):
            spread = pulse[np.ix_(rows, rows)] @ z[n:].reshape(unit.shape)
            return np.r_[pulse @ z[:n], spread.ravel()]

        def growth(log_divisor):
            def change(t, z, within):
                values = self.values(t, within)
                f, v = reference.linearised(z[:n], rows, lambda a, b: b and not a, values)
                spread = (f / np.exp(log_divisor) - v) @ z[n:].reshape(unit.shape)
                return np.r_[free(t, z[:n], within), spread.ravel()]

            monodromy = self._over_a_period(change, np.r_[y, unit.ravel()], jump)[n:]
            return np.log(np.abs(np.linalg.eigvals(monodromy.reshape(unit.shape))).max())

        unforced = np.log(reference.r0())
        return float(np.exp(brentq(growth, unforced - 2, unforced + 1, xtol=1e-8)))
