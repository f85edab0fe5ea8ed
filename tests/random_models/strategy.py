"""Random models. To add a feature, write a function of a `Draft` and list it in `FEATURES`.

`cases()` is the Hypothesis strategy, and `random_case(Random(seed))` draws the same way from a seed.
"""

import copy
import functools
import itertools
import math
import operator
from dataclasses import dataclass, field, replace
from random import Random

from hypothesis import strategies as st
from records import Arrow, Compartment, Imported, Mixed, Name, Parameter, Recipe, Spelling, names_in

MAX_STATES = 12
PER_TIME = {"time": -1}
N = Name("N")


@dataclass
class Draft:
    """A recipe in the making. Disease `a` has `I_a`, `infectious_a` and `force_a`."""

    choices: Random  # of the structure, which Hypothesis can shrink
    numbers: Random  # never Hypothesis's, whose round and equal values put a model on a threshold
    births: str  # "none", "constant", or "replacing" the deaths
    recipe: Recipe = field(default_factory=Recipe)
    entry: dict[str, str] = field(default_factory=dict)  # where each infection starts

    def chance(self, probability):
        return self.choices.randrange(100) >= 100 * (1 - probability)

    def disease(self):
        return self.choices.choice(self.recipe.diseases)

    def number(self, low, high):
        return float(f"{math.exp(self.numbers.uniform(math.log(low), math.log(high))):.4g}")

    def by_group(self, low, high):
        values = [self.number(low, high) for _ in range(self.recipe.width)]
        return values if self.recipe.groups else values[0]

    def parameter(self, name, low, high, dimension=PER_TIME):
        value = self.by_group(low, high) if self.chance(0.5) else self.number(low, high)
        self.recipe.parameters[name] = Parameter(value, dimension)
        return Name(name)

    def compartment(self, name, initial, carries=(), population="people"):
        value = self.by_group(*initial) if initial else 0.0
        self.recipe.compartments[name] = Compartment(population, frozenset(carries), value)
        return name

    def arrow(self, flow, source, target, rate):
        self.recipe.flows.setdefault(flow, []).append(Arrow(source, target, rate))

    def define(self, name, rate):
        """Adds to the definition if there is one."""
        known = self.recipe.definitions
        known[name] = known[name] + rate if name in known else rate
        return Name(name)

    def members(self, population):
        return [name for name, c in self.recipe.compartments.items() if c.population == population]


def add_disease(draft, d):
    """SIS, SIR or SIRS, perhaps with a latent stage."""
    draft.recipe.diseases.append(d)
    ill = draft.entry[d] = draft.compartment(f"I_{d}", (1e-6, 0.05), [d])
    infectious = draft.define(f"infectious_{d}", Name(ill))
    if draft.chance(0.3):
        beta = draft.parameter(f"beta_{d}", 0.6, 6, {"time": -1, "people": -1})
    else:
        beta, infectious = draft.parameter(f"beta_{d}", 0.6, 6), infectious / N
    draft.define(f"force_{d}", beta * (Mixed(infectious) if draft.recipe.groups else infectious))
    if draft.chance(0.25):
        draft.entry[d] = draft.compartment(f"E_{d}", None, [d])
        draft.arrow(f"onset_{d}", f"E_{d}", ill, draft.parameter(f"sigma_{d}", 0.3, 4))
    draft.arrow(f"infection_{d}", "S", draft.entry[d], Name(f"force_{d}"))
    after = "S"
    if draft.chance(0.45):
        after = draft.compartment(f"R_{d}", (0.01, 0.3) if draft.chance(0.5) else None)
        if draft.chance(0.5):
            draft.arrow(f"waning_{d}", after, "S", draft.parameter(f"omega_{d}", 0.02, 1))
    draft.arrow(f"recovery_{d}", ill, after, draft.parameter(f"gamma_{d}", 0.5, 2))


def coinfection(draft):
    if len(draft.recipe.diseases) > 1:
        a, b = draft.recipe.diseases[:2]
        both = draft.compartment("I_both", (1e-6, 0.01) if draft.chance(0.5) else None, [a, b])
        for d, other in (a, b), (b, a):
            risk = draft.parameter(f"risk_{d}", 0.3, 4, {})
            draft.arrow(f"infection_{d}", f"I_{other}", both, risk * Name(f"force_{d}"))
            draft.arrow(f"recovery_{d}", both, f"I_{other}", Name(f"gamma_{d}"))
            draft.define(f"infectious_{d}", draft.parameter(f"eta_{d}", 0.5, 2, {}) * Name(both))


def conversion(draft):
    """One strain turns into another, as in acquired resistance, and perhaps back."""
    if len(draft.recipe.diseases) > 1:
        a, b = draft.choices.sample(draft.recipe.diseases, 2)
        draft.arrow("conversion", f"I_{a}", f"I_{b}", draft.parameter("convert", 0.02, 0.8))
        if draft.chance(0.25):
            draft.arrow("reversion", f"I_{b}", f"I_{a}", draft.parameter("revert", 0.02, 0.8))


def superinfection(draft):
    if len(draft.recipe.diseases) > 1:
        a, b = draft.choices.sample(draft.recipe.diseases, 2)
        rate = draft.parameter("takeover", 0.1, 1.5, {}) * Name(f"force_{b}")
        draft.arrow("superinfection", f"I_{a}", f"I_{b}", rate)


def partial_immunity(draft):
    """The recovered catch the same disease again, or another."""
    recovered, d = f"R_{draft.disease()}", draft.disease()
    if recovered in draft.recipe.compartments:
        rate = draft.parameter("escape", 0.1, 2, {}) * Name(f"force_{d}")
        draft.arrow("reinfection", recovered, draft.entry[d], rate)


def vaccination(draft):
    d, vaccinated = draft.disease(), draft.compartment("V", None)
    draft.arrow("vaccination", "S", vaccinated, draft.parameter("nu", 0.01, 0.3))
    draft.arrow("vaccine_waning", vaccinated, "S", draft.parameter("omega_v", 0.05, 0.5))
    rate = draft.parameter("leak", 0.05, 0.6, {}) * Name(f"force_{d}")
    draft.arrow(f"infection_{d}", vaccinated, draft.entry[d], rate)


def saturated_incidence(draft):
    d, definitions = draft.disease(), draft.recipe.definitions
    caution = draft.parameter("caution", 0.5, 20, {"people": -1})
    definitions[f"force_{d}"] /= caution * Name(f"infectious_{d}") + 1


def saturated_treatment(draft):
    """This can give a backward bifurcation."""
    ill = f"I_{draft.disease()}"
    load = Name(ill) / draft.parameter("beds", 0.003, 0.1, {"people": 1})
    draft.arrow("treatment", ill, "S", draft.parameter("tau", 0.3, 4) / (load + 1))


def vectors(draft):
    d, death = draft.disease(), draft.parameter("mu_m", 0.3, 3)
    well = draft.compartment("S_m", (0.5, 2), population="mosquitoes")
    ill = draft.compartment("I_m", (1e-4, 0.05), [d], "mosquitoes")
    if draft.chance(0.5):
        births = death * (Name(well) + Name(ill))
    else:
        births = draft.parameter("Lambda_m", 0.5, 2, {"time": -1, "mosquitoes": 1})
    draft.arrow("hatching", None, well, births)
    draft.arrow("mosquito_death", well, None, death)
    draft.arrow("mosquito_death", ill, None, death)
    draft.arrow("biting", well, ill, draft.parameter("c_m", 0.5, 4) * Name(f"infectious_{d}") / N)
    bites = draft.parameter("b_m", 0.5, 4, {"time": -1, "people": 1, "mosquitoes": -1})
    if draft.chance(0.6):  # the only route
        del draft.recipe.definitions[f"force_{d}"], draft.recipe.parameters[f"beta_{d}"]
    draft.define(f"force_{d}", bites * Name(ill) / N)


def reservoir(draft):
    """Bacteria in water, which may grow there, and may do so fast enough to need no one."""
    d = draft.disease()
    water = draft.compartment("B", (1e-3, 0.1) if draft.chance(0.5) else None, [d], "bacteria")
    shedding = draft.parameter("xi", 0.3, 3, {"time": -1, "bacteria": 1, "people": -1})
    draft.arrow("shedding", None, water, shedding * Name(f"infectious_{d}"))
    draft.arrow("decay", water, None, draft.parameter("delta", 0.5, 2))
    half = draft.parameter("kappa", 0.3, 3, {"bacteria": 1})
    draft.define(
        f"force_{d}", draft.parameter("beta_w", 0.2, 3) * Name(water) / (half + Name(water))
    )
    if draft.chance(0.4):
        crowding = Name(water) / draft.parameter("K", 0.1, 1, {"bacteria": 1}) + 1
        draft.arrow("growth", None, water, draft.parameter("g", 0.2, 3) * Name(water) / crowding)


def vertical_transmission(draft):
    if draft.births != "none":
        d = draft.disease()
        born_ill = draft.parameter("p", 0.1, 0.9, {}) * Name("mu") * Name(f"I_{d}")
        draft.arrow("vertical", None, draft.entry[d], born_ill)
        if draft.births == "replacing":
            birth = draft.recipe.flows["birth"][0]
            draft.recipe.flows["birth"] = [replace(birth, rate=birth.rate - born_ill)]


def fatality(draft):
    if draft.births == "constant":
        draft.arrow("fatal", f"I_{draft.disease()}", None, draft.parameter("alpha", 0.01, 0.5))


def imports(draft):
    """Infected arrivals, or infection caught abroad."""
    d = draft.disease()
    if draft.births == "constant" and draft.chance(0.5):
        arrivals = draft.parameter("arrivals", 1e-5, 1e-2, {"time": -1, "people": 1})
        draft.arrow("immigration", None, draft.entry[d], Imported(arrivals))
    else:
        draft.define(f"force_{d}", Imported(draft.parameter("iota", 1e-5, 1e-2)))


def ageing(draft):
    """Only with constant births, or else the first group would empty."""
    recipe = draft.recipe
    if recipe.groups and draft.births == "constant":
        recipe.ageing = [draft.number(0.005, 0.2) for _ in recipe.groups[1:]]
        births = recipe.parameters["Lambda"]
        first = births.value[0] if isinstance(births.value, list) else births.value
        recipe.parameters["Lambda"] = replace(births, value=[first] + [0.0] * len(recipe.ageing))


def stages(draft):
    """An Erlang latent period, or else infectious period."""
    d = draft.disease()
    name, flow = draft.entry[d], "onset" if draft.entry[d].startswith("E") else "recovery"
    draft.recipe.stages[name] = (draft.choices.choice([2, 2, 3]), f"{flow}_{d}")


def listed_populations(draft):
    """With groups the table is needed, and a population may then be one for all the groups."""
    recipe = draft.recipe
    recipe.lists_populations = len(recipe.populations) > 1 and bool(
        recipe.groups or draft.chance(0.5)
    )
    if recipe.groups:
        recipe.unsplit = {p for p in recipe.populations[1:] if draft.chance(0.6)}
    whole = [name for p in recipe.unsplit for name in draft.members(p)]
    for name in whole:
        if isinstance((c := recipe.compartments[name]).initial, list):
            recipe.compartments[name] = replace(c, initial=c.initial[0])
    for arrow in itertools.chain(*recipe.flows.values()):
        if (arrow.source or arrow.target) in whole:
            for name in names_in(arrow.rate, recipe.definitions) & set(recipe.parameters):
                if isinstance((p := recipe.parameters[name]).value, list):
                    recipe.parameters[name] = replace(p, value=p.value[0])


# Each with its chance, in the order applied. One that does not suit the draft leaves it as it is.
FEATURES = {
    coinfection: 0.5,
    conversion: 0.35,
    superinfection: 0.15,
    vectors: 0.25,
    saturated_incidence: 0.25,
    reservoir: 0.25,
    partial_immunity: 0.3,
    vaccination: 0.2,
    saturated_treatment: 0.2,
    vertical_transmission: 0.3,
    fatality: 0.5,
    imports: 0.25,
    ageing: 0.7,
    stages: 0.25,
    listed_populations: 1,
}


def add_births(draft):
    mu = draft.number(0.002, 0.2)
    death = draft.parameter("mu", mu, 1.5 * mu)
    if draft.births == "constant":
        births = draft.parameter("Lambda", 0.7 * mu, 2 * mu, {"time": -1, "people": 1})
    else:
        births = death * N
    draft.arrow("birth", None, "S", births)


def add_contacts(draft):
    """Reciprocal for the initial sizes, and so not symmetric."""
    recipe, groups = draft.recipe, range(draft.recipe.width)
    mixing = [[draft.number(0.2, 1.2) for _ in groups] for _ in groups]
    people = [recipe.compartments[name].initial for name in draft.members("people")]
    sizes = [sum(x[g] if isinstance(x, list) else x for x in people) for g in groups]
    recipe.contacts = [[mixing[min(i, j)][max(i, j)] * sizes[j] for j in groups] for i in groups]


def random_recipe(choices: Random, numbers: Random) -> Recipe:
    draft = Draft(choices, numbers, choices.choice(["none", "constant", "constant", "replacing"]))
    count = choices.choice([1, 2, 2, 2, 3])
    if count < 3 and draft.chance(0.35):
        draft.recipe.groups = ["young", "adult", "old"][: choices.choice([2, 2, 3])]
    draft.compartment("S", (0.5, 1.5))
    if draft.births != "none":
        add_births(draft)
    for d in "abc"[:count]:
        add_disease(draft, d)
    if is_too_large(draft.recipe):
        return random_recipe(choices, numbers)
    for feature, chance in FEATURES.items():
        if draft.chance(chance):
            before = copy.deepcopy((draft.recipe, draft.entry))
            feature(draft)
            if is_too_large(draft.recipe):
                draft.recipe, draft.entry = before
    people = draft.members("people")
    draft.define("N", functools.reduce(operator.add, map(Name, people)))
    for name in people if draft.births != "none" else []:
        draft.arrow("death", name, None, Name("mu"))
    if draft.recipe.groups:
        add_contacts(draft)
    return draft.recipe


def is_too_large(recipe: Recipe) -> bool:
    return sum(map(recipe.stage_count, recipe.compartments)) * recipe.width > MAX_STATES


def random_units(recipe: Recipe, numbers: Random) -> Spelling:
    """Infections of an hour in years to a decade in days, and populations of 0.01 to 10 billion."""
    units = {population: 10.0 ** numbers.randint(-2, 10) for population in recipe.populations}
    units["time"] = 2.0 ** numbers.randint(-13, 12)
    return Spelling(units, numbers.choice(["day", "week", "month", "year"]))


def random_names(recipe: Recipe, numbers: Random) -> dict[str, str]:
    """Each takes another's name, or one that means something to Python, SymPy or SBML."""
    awkward = ["pi", "β", "λ", "lambda", "E", "I", "e", "gamma", "inf", "nan", "values", "y"]
    pool = [name for name in recipe.names if name != "N"] + awkward
    return dict(zip(recipe.names, numbers.sample(pool, len(recipe.names)), strict=True))


@dataclass(frozen=True)
class Case:
    """One model, spelt in ways that must all give the same results."""

    recipe: Recipe
    spelling: Spelling
    respellings: dict[str, Spelling]


def random_case(choices: Random) -> Case:
    numbers = Random(choices.getrandbits(32))
    recipe = random_recipe(choices, numbers)
    spelling = random_units(recipe, numbers)
    respellings = {
        "renamed": replace(spelling, names=random_names(recipe, numbers)),
        "reordered": replace(spelling, shuffle=numbers.getrandbits(32)),
        "rescaled": replace(spelling, units=random_units(recipe, numbers).units),
        "equations": replace(spelling, equations=not recipe.stages),
    }
    return Case(recipe, spelling, respellings)


def cases() -> st.SearchStrategy[Case]:
    return st.randoms(use_true_random=False).map(random_case)
