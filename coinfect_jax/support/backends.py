"""How a method of a low part is served by a higher one, which it may not import.

Users expect `run.plot()` and `model.to_toml()`. But the code that draws a run imports the run's
class, so the run cannot import that code without a circle. It calls `display.plot_run(self)` on
the stand-in from here, much as a pandas table calls its plotting backend.

Each backend lists what it offers in its own `__init__.pyi`, and mypy checks every call against
that list. A call loads only the file that holds its function, so printing a proof does not wait
for Matplotlib.

Use these only in a method that is there for users' convenience. Code that computes must not.
"""

from typing import TYPE_CHECKING

from .first_use import OnFirstUse

if TYPE_CHECKING:
    from .. import display, language
else:
    display = OnFirstUse("coinfect_jax.display")
    language = OnFirstUse("coinfect_jax.language")

__all__ = ["display", "language"]
