"""Write `reference/features.md` from the lists in `core/features.py`: python docs/feature_table.py"""

from pathlib import Path

from coinfect_jax.core import features

PAGE = Path(__file__).parent / "reference" / "features.md"

_INTRODUCTION = """\
<!-- Written by docs/feature_table.py. Change that, or the lists in core/features.py, and run it. -->

# What works with what

Say that your model has a lockdown which starts when cases pass 100, and you ask for stochastic runs.
They cannot follow such an event. So they refuse the model, and say what to do:

```text
sir.toml, event "lockdown": a stochastic run cannot take a model with triggered events.
Use `at` in place of `when`, or a deterministic run.
```

From Python, this is a `NotApplicableError`. The table shows what each analysis does with each feature.
A command does as the function of the same name.

| Entry | Means |
|---|---|
| yes | it is taken in full |
| held | it keeps its value at one time, which is `at` and by default 0 |
| left out | the result is that of the model without it |
| undecided | a claim that depends on it gets no proof |
| **no** | the model is refused |
"""

_REMARKS = """\
- Where there are no closed forms, `to_latex` and the report say so and give the rest.
- A study's `settle` takes what the search for equilibria takes.
- A model's values are traced inside `jax.jit`, `grad` and `vmap`: see [JAX](../how-to/jax.md).
- An analysis may need more of a feature that it takes. The periodic R0 needs all that changes with
  time to share [a period](events.md), and `[infectiousness]` cannot reach into a Python function.
"""


def _entry(analysis: features.Analysis, feature: features.Feature) -> str:
    if analysis.refuses(feature):
        return "**no**"
    return analysis.takes_in_part.get(feature, "yes")


def _title(analysis: features.Analysis) -> str:
    title = _capitalised(analysis.name)
    if analysis.functions:
        title += ": " + ", ".join(f"`{function}`" for function in analysis.functions)
    return title


def _capitalised(text: str) -> str:
    return text[0].upper() + text[1:]


def _row(cells: list[str]) -> str:
    return "| " + " | ".join(cells) + " |\n"


def page() -> str:
    """The page's text."""
    headings = [_capitalised(feature.name) for feature in features.FEATURES]
    table = _row(["Analysis", *headings])
    table += "|---" * (1 + len(headings)) + "|\n"
    for analysis in vars(features).values():
        if isinstance(analysis, features.Analysis):
            entries = [_entry(analysis, feature) for feature in features.FEATURES]
            table += _row([_title(analysis), *entries])
    return "\n".join([_INTRODUCTION, table, _REMARKS])


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
