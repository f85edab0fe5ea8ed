"""Figures, LaTeX and printed text."""

import lazy_loader

# `__init__.pyi` lists what lower parts may call. Each name's file is imported on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
