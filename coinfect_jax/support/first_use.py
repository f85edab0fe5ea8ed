"""A module that is imported only when it is needed."""

import importlib
from types import ModuleType


class OnFirstUse(ModuleType):
    """Stands in for the module of this name, and imports it when a name in it is first read."""

    def __getattr__(self, name: str) -> object:
        found = getattr(importlib.import_module(self.__name__), name)
        setattr(self, name, found)  # so that later reads do not come here
        return found
