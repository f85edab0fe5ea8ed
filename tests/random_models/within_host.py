"""Random models of viruses within a host, and a reference for them that uses only SciPy."""

import itertools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import integrate, optimize


class Term(NamedTuple):
    """`size` times the `factors`, in the equation of `compartment`. A loss has a negative size."""

    compartment: str
    size: float
    factors: tuple[str, ...] = ()
    saturates: str = ""  # the term is divided by 1 plus this compartment

    def written(self, units: dict[str, float]) -> str:
        """With each compartment counted as its `units` times the reference's."""
        size = self.size * units[self.compartment] / math.prod(units[f] for f in self.factors)
        text = " * ".join([f"{size:+}", *self.factors])
        if self.saturates:
            text += f" / (1 + {self.saturates} / {units[self.saturates]})"
        return text


@dataclass
class Host:
    terms: list[Term] = field(default_factory=list)
    viruses: dict[str, list[str]] = field(default_factory=dict)  # first the newly infected cells
    responses: list[list[str]] = field(default_factory=list)
    targets_divide: bool = False

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(term.compartment for term in self.terms))

    def add(self, *term):
        self.terms.append(Term(*term))

    def equations(self, units: dict[str, float]) -> dict[str, str]:
        equations = dict.fromkeys(self.names, "")
        for term in self.terms:
            equations[term.compartment] += f" {term.written(units)}"
        return {name: text.lstrip(" +") for name, text in equations.items()}


def random_units(host: Host, random) -> dict[str, float]:
    """Papers count cells, virions and antibodies in unrelated units."""
    units = dict.fromkeys(host.names, 10.0 ** int(random.integers(-2, 7)))
    virions = [stages[-1:] for stages in host.viruses.values()]
    for names in [*virions, *host.responses]:
        units |= dict.fromkeys(names, 10.0 ** int(random.integers(-4, 9)))
    return units


def draw(random, low, high) -> float:
    return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.4g}")


def random_host(random) -> Host:
    host = Host(targets_divide=random.random() < 0.3)
    turnover, capacity = draw(random, 0.02, 0.5), draw(random, 10, 1e4)
    if host.targets_divide:
        host.add("x", turnover, ("x",))
        host.add("x", -turnover / capacity, ("x", "x"))
    else:
        host.add("x", turnover * capacity)
        host.add("x", -turnover, ("x",))
    for number in range(random.integers(1, 3)):
        add_virus(host, random, number, capacity)
    for number in range(random.integers(1, 4)):
        add_response(host, random, number, turnover * capacity)
    return host


def add_virus(host, random, number, capacity):
    latent, cells, virions = f"e{number}", f"y{number}", f"v{number}"
    death, burst, clearance = draw(random, 0.2, 1), draw(random, 1, 100), draw(random, 1, 10)
    contact = draw(random, 0.7, 12) * death * clearance / (burst * capacity)
    stages = [cells, virions]
    if random.random() < 0.4:
        stages.insert(0, latent)
        onset = draw(random, 0.5, 4)
        host.add(latent, -onset, (latent,))
        host.add(cells, onset, (latent,))
    host.add("x", -contact, ("x", virions))
    host.add(stages[0], contact, ("x", virions))
    host.add(cells, -death, (cells,))
    host.add(virions, burst, (cells,))
    host.add(virions, -clearance, (virions,))
    host.viruses[f"virus{number}"] = stages


def add_response(host, random, number, supply):
    """Killer cells, perhaps by way of precursors, or antibodies. Some act on both viruses."""
    kind = random.choice(["killers", "saturating", "precursors", "antibodies"])
    viruses = list(host.viruses.values())
    if random.random() < 0.7:
        viruses = [viruses[random.integers(len(viruses))]]
    dividing = acting = f"z{number}"
    decay = draw(random, 0.05, 0.5)
    host.add(dividing, -decay, (dividing,))
    if kind == "precursors":
        acting = f"w{number}"
        host.add(acting, -draw(random, 0.1, 1), (acting,))

    for *_, cells, virions in viruses:
        prey, saturates = cells, ""
        # Near the stimulus that an infection gives, so that about half of the responses last.
        stimulation = decay / (supply * draw(random, 0.05, 5))
        if kind == "antibodies":
            prey, stimulation = virions, stimulation / 3
        if kind == "saturating":
            saturates = dividing
        host.add(dividing, stimulation, (prey, dividing), saturates)
        host.add(prey, -draw(random, 1e-3, 1), (prey, acting))
        if kind == "precursors":
            maturing = stimulation * draw(random, 0.1, 0.5)
            host.add(dividing, -maturing, (prey, dividing))
            host.add(acting, maturing, (prey, dividing))
    host.responses.append(list(dict.fromkeys([dividing, acting])))


class Reference:
    def __init__(self, host: Host):
        self.host, self.names = host, host.names
        terms = host.terms
        self.sizes = np.array([term.size for term in terms])
        self.powers = np.array([[t.factors.count(name) for name in self.names] for t in terms])
        self.saturating = np.array([[t.saturates == name for name in self.names] for t in terms])
        self.rows = np.array([[t.compartment == name for t in terms] for name in self.names])

    def mask(self, names):
        return np.isin(self.names, names)

    def terms(self, y):
        return self.sizes * (y**self.powers).prod(axis=1) / (1 + self.saturating @ y)

    def field(self, y):
        return self.rows @ self.terms(y)

    def is_at_rest(self, y, tolerance=1e-8):
        return (np.abs(self.field(y)) <= tolerance * (self.rows @ np.abs(self.terms(y)))).all()

    def jacobian(self, y):
        """By complex steps."""
        return np.array([self.field(y + 1e-30j * step).imag for step in np.eye(len(y))]).T * 1e30

    def growth(self, y, without=()):
        kept = ~self.mask(without)
        return np.linalg.eigvals(self.jacobian(y)[np.ix_(kept, kept)]).real.max()

    def invasion_number(self, virus, y):
        """The only new infections are those that virions cause in the first stage."""
        stages = [self.names.index(name) for name in self.host.viruses[virus]]
        linear = self.jacobian(y)[np.ix_(stages, stages)]
        new = np.zeros_like(linear)
        new[0, -1] = linear[0, -1]
        return np.trace(new @ np.linalg.inv(new - linear))

    def faces(self):
        """The target cells, with each set of viruses and each set of responses."""
        blocks = [*self.host.viruses.values(), *self.host.responses]
        for count in range(len(blocks) + 1):
            for chosen in itertools.combinations(blocks, count):
                yield self.mask(["x", *itertools.chain(*chosen)])

    def _state(self, face, logs):
        y = np.zeros(len(face))
        y[face] = np.exp(np.clip(logs, -200, 60))
        return y

    def _per_head(self, face, logs):
        y = self._state(face, logs)
        return self.field(y)[face] / y[face]

    def roots(self, random, starts=6):
        found = []
        if self.host.targets_divide:
            found.append(np.zeros(len(self.names)))
        for face in self.faces():
            for _ in range(starts):
                guess = random.normal(2, 2, face.sum())
                logs = optimize.root(lambda x, face=face: self._per_head(face, x), guess).x
                y = self._state(face, logs)
                if logs.min() > -25 and self.is_at_rest(y):
                    found.append(y)
        return found

    def end_of_a_run(self, random):
        """Where a positive start settles, or None. In logs, so that no trough is lost."""
        face = np.ones(len(self.names), bool)
        run = integrate.LSODA(
            lambda _, logs: self._per_head(face, logs),
            0,
            random.normal(1, 1, len(face)),
            2e4,
            rtol=1e-7,
            atol=1e-7,
        )
        for _ in range(4000):  # a run that needs more steps is cycling
            run.step()
            if run.status != "running":
                break
        y = np.where(run.y > -40, self._state(face, run.y), 0.0)
        if run.status == "finished" and self.is_at_rest(y, 1e-6) and self.growth(y) < 0:
            return y
        return None
