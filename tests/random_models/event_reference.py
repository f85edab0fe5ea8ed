"""Random events on one epidemic, and its course by SciPy, with nothing from the package.

Every time is a multiple of `GRID`, which floats hold exactly. So events often coincide, and the
reference can walk from each point of the grid to the next.
"""

import math
from dataclasses import dataclass, field
from random import Random

import numpy as np
from scipy.integrate import solve_ivp

GRID = 2.5
END = 40.0
TIMES = np.arange(0.0, END + 1, 5)
START = {"S": 9900.0, "I": 100.0, "R": 0.0}
RATES = {"beta": 0.4, "gamma": 0.2}
WANING = 0.02
FLOWS = {
    "infection": "S -> I: beta * I / N",
    "recovery": "I -> R: gamma",
    "waning": f"R -> S: {WANING}",
}
MOVES = {"share": "S -> R: cover", "doses": "S -> R: count(2000)", "arrival": "-> I: 50"}


@dataclass
class Drawn:
    """An event. A time that is a string is the name of a parameter."""

    at: list = field(default_factory=list)
    above: float | None = None  # in place of `at`: the value of I that starts it
    every: float | None = None
    lasts: float | None = None
    until: float | None = None
    move: str | None = None
    set: dict = field(default_factory=dict)
    scale: dict = field(default_factory=dict)

    def table(self):
        entries = vars(self) | {"move": MOVES.get(self.move)}
        if above := entries.pop("above"):
            entries["when"] = f"I >= {above}"
        return {key: value for key, value in entries.items() if value not in (None, [], {})}

    def starts(self, values):
        """All of them up to the end, however long before t = 0."""
        found = []
        for time in self.at:
            first = values.get(time, time)
            found += np.arange(first, END + 1, self.every or 1000).tolist()
        return found


@dataclass
class Window:
    """A scenario's change to beta: `hold`, `set` or `scale`."""

    kind: str
    begin: float
    end: float
    value: float = 0.7

    def table(self):
        change = {"beta": self.value}
        if self.kind == "hold":
            change = ["beta"]
        return {self.kind: change, "from": self.begin, "to": self.end}


def on_grid(random: Random, low: float, high: float) -> float:
    return GRID * random.randint(round(low / GRID), round(high / GRID))


def draw_change(random: Random, event: Drawn) -> None:
    key = random.choice(["beta", "beta", "beta", "gamma"])
    if random.random() < 0.7:
        event.set = {key: round(random.uniform(0.1, 0.6), 2)}
    else:
        event.scale = {key: round(random.uniform(0.4, 1.5), 2)}


def draw_events(random: Random) -> dict[str, Drawn]:
    """Some times are the parameters `day` and `other`, so that one program serves several draws."""
    events = []
    for position in range(5):
        times = ["day", "other", 0.0, on_grid(random, -15, 0), on_grid(random, 0, 15)]
        event = Drawn(at=random.sample(times, random.choice([1, 1, 2])))
        event.every = random.choice([None, on_grid(random, 5, 20)])
        if position < 2 or random.random() < 0.2:
            event.move = random.choice(list(MOVES))
        if position >= 2:
            draw_change(random, event)
            event.lasts = random.choice([None, event.every, on_grid(random, GRID, 20)])
            event.until = random.choice([None, None, on_grid(random, 5, 30)])
        events.append(event)
    events[0].move = "share"
    if random.random() < 0.5:
        events.append(Drawn(above=random.uniform(120, 400), lasts=on_grid(random, 5, 15)))
        draw_change(random, events[-1])
    random.shuffle(events)
    return {f"event{i}": event for i, event in enumerate(events)}


def draw_values(random: Random) -> dict[str, float]:
    day = on_grid(random, -20, 15)
    other = random.choice([day, on_grid(random, -20, 15)])
    return {"day": day, "other": other, "cover": random.uniform(0.02, 0.2)}


def draw_window(random: Random) -> Window:
    begin = on_grid(random, GRID, 20)
    return Window(random.choice(["hold", "set", "scale"]), begin, begin + on_grid(random, 5, 15))


class Course:
    """One run. `started` has the latest start of each event so far, by its place in the file."""

    def __init__(self, events: list[Drawn], values: dict, window: Window | None = None):
        self.events, self.values, self.window = events, values, window
        self.started, self.kept = {}, None
        self.y = np.array(list(START.values()))
        for i, event in enumerate(events):
            if missed := [t for t in event.starts(values) if t < 0]:
                self.started[i] = max(missed)

    def end_of(self, i):
        event = self.events[i]
        return min(self.started[i] + (event.lasts or math.inf), event.until or math.inf)

    def rate(self, key, t):
        """Just after t."""
        holding = [i for i in self.started if t < self.end_of(i)]
        sets = [(-math.inf, -1, RATES[key])]
        factor = 1.0
        for i in holding:
            if key in self.events[i].set:
                sets.append((self.started[i], i, self.events[i].set[key]))
            factor *= self.events[i].scale.get(key, 1.0)
        window = self.window
        if window and key == "beta" and window.begin <= t < window.end:
            if window.kind == "set":
                sets.append((window.begin, len(self.events), window.value))
            elif window.kind == "scale":
                factor *= window.value
            elif self.kept is not None:
                return self.kept
        return max(sets)[2] * factor

    def move(self, kind):
        if kind == "arrival":
            self.y[1] += 50
        elif kind == "doses":
            self.y += min(2000, self.y[0]) * np.array([-1, 0, 1])
        elif kind == "share":
            self.y += self.values["cover"] * self.y[0] * np.array([-1, 0, 1])

    def trigger(self, t):
        """I has risen past the threshold, which starts its event unless that holds."""
        for i, event in enumerate(self.events):
            if event.above and (i not in self.started or t >= self.end_of(i)):
                self.started[i] = t

    def instant(self, t, threshold):
        before = self.y[1]
        for i, event in enumerate(self.events):
            for _ in range(event.starts(self.values).count(t)):
                self.started[i] = t
                self.move(event.move)
        if before < threshold <= self.y[1]:
            self.trigger(t)
        if self.window and self.window.kind == "hold" and t == self.window.begin:
            self.kept = self.rate("beta", t)

    def flow(self, t, stop, threshold):
        """On to `stop`, by way of any trigger and of the end of what it started."""

        def rises(_, y):
            return y[1] - threshold

        rises.terminal, rises.direction = True, 1
        while t < stop:
            rates = self.rate("beta", t), self.rate("gamma", t)
            ends = [self.end_of(i) for i in self.started if t < self.end_of(i) < stop]
            part = solve_ivp(
                lambda _, y, rates=rates: epidemic(y, *rates),
                (t, min([stop, *ends])),
                self.y,
                "DOP853",
                events=rises,
                rtol=1e-12,
                atol=1e-20,
            )
            t, self.y = part.t[-1], part.y[:, -1].copy()
            if part.status == 1:
                self.y[1] = threshold * (1 + 1e-13)  # so that this crossing is not found again
                self.trigger(t)

    def states(self):
        """S, I and R at `TIMES`."""
        threshold = min(event.above or 1e99 for event in self.events)
        saved = []
        for t in np.arange(0.0, END + 1, GRID):
            self.instant(t, threshold)
            if t in TIMES:
                saved.append(self.y.copy())
            self.flow(t, t + GRID, threshold)
        return np.array(saved)


def epidemic(y, beta, gamma):
    infections = beta * y[0] * y[1] / y.sum()
    return [WANING * y[2] - infections, infections - gamma * y[1], gamma * y[1] - WANING * y[2]]
