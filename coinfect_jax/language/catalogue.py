"""Finding a model's file. Imports no JAX, so that listing the built-ins is quick."""

import os
from pathlib import Path

from ..errors import InputError, unknown
from ..support.files import PathLike

_FOLDER = Path(__file__).parent / "builtin"


def builtin_names() -> list[str]:
    """The names that `load` takes in place of a path."""
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def builtin_path(name: str) -> Path:
    if name not in builtin_names():
        raise InputError(unknown("built-in model", name, builtin_names()))
    return _FOLDER / f"{name}.toml"


def locate(model: PathLike, folder: Path = Path()) -> Path:
    """The file of a built-in's name, or of a path that starts at `folder`."""
    if isinstance(model, str) and model in builtin_names():
        return builtin_path(model)
    path = relative_path(model, folder)
    if not os.path.exists(path) and not path.suffix and len(Path(model).parts) == 1:
        problem = unknown("model", model, builtin_names())
        raise InputError(f"{problem} A model is a built-in's name or the path of a file.")
    return path


def relative_path(path: PathLike, folder: Path) -> Path:
    """A path from a user's file, which may have been written on Windows."""
    plain = folder / os.path.expanduser(path)
    return (
        plain
        if os.path.exists(plain)
        else folder / os.path.expanduser(str(path).replace("\\", "/"))
    )


def is_sbml(path: Path) -> bool:
    return path.suffix.lower() in (".xml", ".sbml")


def is_petab(path: Path) -> bool:
    return path.suffix.lower() in (".yaml", ".yml")
