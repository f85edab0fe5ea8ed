"""Names for what the package adds to a model's values. No user's expression can spell one."""

from enum import StrEnum


class Hidden(StrEnum):
    """Each is a name as it stands, or with `of`, the stem of a family of names."""

    CONTACTS = "#contacts"  # the contact matrix
    WEIGHTS = "#weights"  # of a Python rate: its arrays
    INITIAL = "#initial"  # of a compartment: the number that replaces its initial formula
    SHIFT = "#shift"  # of a compartment: an addition to its initial value, to differentiate by
    SIDE = "#side"  # of a condition: which side of `if_positive` to take, whatever its value
    ON = "#on"  # of an event: 1 while it holds
    STARTED = "#started"  # of an event: the time at which it last started
    KEPT = "#kept"  # of a parameter: its value when a scenario began to hold it
    WINDOW = "#window"  # the event that stands for a scenario's `from` and `to`
    INSTANT = "#instant"  # is there at the instant of an event, and only then
    CURRENT = "#current"  # of a parameter: its value under a scenario or a plan
    FACTOR = "#factor"  # of a parameter: what multiplies all of it
    HELD = "#held"  # a state, whose populations' sizes hold whatever the compartments are
    INTEGRAL = "#integral"  # this and the next three, of an expression's number: its value in a run
    PEAK = "#peak"
    PEAK_TIME = "#peak_time"
    FINAL = "#final"
    R0 = "#r0"  # of one run
    SCENARIO = "#scenario"  # 1 while a scenario holds; of a parameter, its value or factor then
    INTERACTION = "#interaction"  # of an interaction's number: 1 if it acts, and 0 if not
    PLAN = "#plan"  # of a control: its schedule
    PLANNED = "#planned"  # of a control: 1 if it follows its plan, and 0 if it stays as set
    INFLOW = "#inflow"  # extra people into each compartment. Its gradient gives the co-states
    NOTHING = "#nothing"  # gives a batch its size, where no value differs between the runs

    def of(self, owner: object) -> str:
        return f"{self}.{owner}"

    def __repr__(self) -> str:
        return repr(self.value)
