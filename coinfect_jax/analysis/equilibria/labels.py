"""Words for what an equilibrium lacks. Printing them must not wait for SciPy to be imported."""

from collections.abc import Sequence

_MOST_NAMED = 4  # responses in a label, which must fit in a legend


def without(lacks: Sequence[str]) -> str:
    """Words to follow the diseases of an equilibrium or a branch, if it lacks any response."""
    if not lacks:
        return ""
    if len(lacks) > _MOST_NAMED:
        named, others = lacks[: _MOST_NAMED - 1], lacks[_MOST_NAMED - 1 :]
        return f" without {', '.join(named)} or {len(others)} others"
    return f" without {' or '.join(lacks)}"
