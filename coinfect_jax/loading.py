"""The ways to a model or a study: from a file of any kind, or from its tables in Python."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .errors import InputError, quote, warn
from .exchange.sbml.read import read_sbml
from .model import combination
from .model.build import from_tables, with_diseases
from .model.catalogue import is_petab, is_sbml, locate
from .model.groups import read_groups
from .model.model import Model
from .model.topology import populations
from .study import load as study_file
from .study.study import Study
from .support.document import Location, read_toml
from .support.files import PathLike


def load(model: PathLike, *, diseases: Mapping[str, Sequence[str]] | None = None) -> Model:
    """Read a model file, an SBML file, or the built-in of that name.

    `diseases` says which compartments or species carry each disease, in place of the file's lists.
    """
    path = locate(model)
    if is_sbml(path):
        return read_sbml(path, diseases)
    loaded = _load(path, (), ())
    return with_diseases(loaded, diseases) if diseases else loaded


def build(tables: Mapping[str, Any] | None = None, /, **sections: Any) -> Model:
    """A model from the tables of a model file, as one dict or as keywords.

    A definition, or the rate in a pair `("S -> I", rate)`, may be any JAX function of the names'
    values, an Equinox network included: `lambda v: v.beta * v.I / v.N`.
    """
    return _build({**(tables or {}), **sections}, Location("model"), Path(), (), ())


def combine(*models: Any, **sections: Any) -> Model:
    """Cross two or more models, paths or built-ins' names into one.

    The keywords are a combined file's other tables, such as `interactions` and `parameters`.
    """
    is_list = len(models) == 1 and isinstance(models[0], list | tuple)
    return build(combine=list(models[0] if is_list else models), **sections)


def _load(path: Path, within: tuple[Path, ...], groups: tuple[str, ...]) -> Model:
    """`within` are the files that combine this one, and `groups` their groups."""
    if is_sbml(path):
        return read_sbml(path)
    if is_petab(path):
        raise InputError(
            f"{path}: this is a PEtab problem, but a model is needed here. Name its SBML file."
        )
    tables, file = read_toml(path)
    if "model" in tables and "compartments" not in tables:
        raise file.error("this is a study, but a model is needed here. Name its model's file.")
    return _build(tables, file, path.parent, (*within, path.resolve()), groups)


def _build(
    tables: Mapping[str, Any],
    file: Location,
    folder: Path,
    within: tuple[Path, ...],
    groups: tuple[str, ...],
) -> Model:
    if "combine" not in tables:
        inherited = {"groups": {"names": groups}} if groups else {}
        return from_tables({**inherited, **tables}, file, folder)
    file.table(tables, combination.KEYS)
    file.check_format(tables)
    place, entries = file.key("combine"), tables["combine"]
    if not isinstance(entries, list | tuple) or len(entries) < 2:
        raise place.error('expected a list of two or more models, such as ["tb", "covid"].')
    groups = read_groups(tables.get("groups"), file, folder)[0] or groups
    models = []
    for entry in entries:
        if not isinstance(entry, Model):
            path = find_model(entry, folder, place)
            if path.resolve() in within:
                raise place.error(
                    f"{path} combines itself, directly or through another file. Take it out."
                )
            entry = _load(path, within, groups)
        if groups and entry.groups not in ((), groups):
            raise place.error(
                f'the groups of "{entry.name}" are not those of this file. Make them the same.'
            )
        if (
            sum(any(map(entry.diagram.carried, members)) for members in populations(entry.diagram))
            > 1
        ):
            warn(
                f"{place}: no arrow joins some compartments of {quote(entry.name)} to the others, yet all "
                "get the other diseases. If they are vectors or water, write the model as one file."
            )
        models.append(entry)
    return combination.combined(models, tables, file, folder)


def find_model(entry: Any, folder: Path, place: Location) -> Path:
    """The file of a model that another file names."""
    written = entry if isinstance(entry, Path) else place.string(entry)
    try:
        path = locate(written, folder)
    except InputError as error:
        raise place.error(str(error)) from None
    if not os.path.exists(path):
        raise place.error(
            f"there is no file {path}. A path starts at the folder of the file that names it."
        )
    return path


def load_study(
    path: PathLike,
    *,
    data: PathLike | None = None,
    set: Mapping[str, Any] | None = None,
    diseases: Mapping[str, Any] | None = None,
) -> Study:
    """Read a study file and its data, or a PEtab problem's YAML file.

    `data` is a folder to look for the data files in instead. `set` adds to the file's `[set]`, and
    `diseases` replaces its `[diseases]`.
    """
    if is_petab(Path(path)):
        from .exchange.petab.study import load_petab

        if data is not None:
            raise Location(str(path)).error(
                "a PEtab problem names its own files. Leave out --data."
            )
        return load_petab(Path(path), set or {}, diseases)
    tables, file = (
        ({"combine": ()}, Location(str(path))) if is_sbml(Path(path)) else read_toml(Path(path))
    )
    tables |= {"diseases": diseases} if diseases else {}
    if "model" not in tables and {"compartments", "combine"} & tables.keys():
        raise file.error(
            'this is a model, but a study is needed here. A study names it: model = "...".'
        )
    return _study(tables, file, Path(path).parent, data, set or {})


def build_study(tables: Mapping[str, Any] | None = None, /, **sections: Any) -> Study:
    """A study from the tables of a study file. `model` may be a `Model`, and `file` a DataFrame."""
    return _study({**(tables or {}), **sections}, Location("study"), Path(), None, {})


def _study(
    tables: Mapping[str, Any],
    file: Location,
    folder: Path,
    data: PathLike | None,
    changes: Mapping[str, Any],
) -> Study:
    file.table(tables, study_file.KEYS, ("model",))
    file.check_format(tables)
    model, diseases = (
        tables["model"],
        file.at("[diseases]", "diseases").table(tables.get("diseases", {})),
    )
    if not isinstance(model, Model):
        model = load(find_model(model, folder, file.key("model")), diseases=diseases)
    elif "diseases" in tables:
        model = with_diseases(model, diseases)
    return study_file.read_study(tables, model, file, folder, data, changes)
