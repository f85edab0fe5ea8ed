"""Exact analysis, fitting and sweeps of co-infection models, from one transmission diagram."""

import lazy_loader as _lazy_loader

from .support import runtime as _runtime

__version__ = "0.1.0"

_runtime.configure()

# `__init__.pyi` lists the public names. Each is imported on first use, so `--help` waits for none.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
