"""The ways to a model or a study: from a file of any kind, or from its tables in Python."""

import datetime as dt
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from .core.model import Model
from .errors import InputError, quote, warn
from .exchange.sbml.read import read_sbml
from .language import combination
from .language.build import from_tables, with_diseases
from .language.catalogue import is_petab, is_sbml, locate
from .language.groups import read_groups
from .language.populations import advice_on_vectors
from .support.arrays import on_device
from .support.document import Location, Table, read_toml
from .support.files import PathLike

if TYPE_CHECKING:
    from .study.study import Study

_DEFAULT_SPAN = {"day": 365, "week": 104, "month": 60, "year": 20}


def load(model: PathLike, *, diseases: Mapping[str, Sequence[str]] | None = None) -> Model:
    """Read a model.

    Args:
        model: The path of a model file or an SBML file, or the name of a built-in.
        diseases: The compartments or species that carry each disease, in place of the file's lists.

    Raises:
        InputError: If the file is missing or has a mistake. The message names the place.

    Examples:
        >>> list(cj.load("tb_covid").diseases)
        ['tb', 'covid']
    """
    return on_device(read_model(model, diseases))


def read_model(
    model: PathLike,
    diseases: Mapping[str, Sequence[str]] | None = None,
    start: dt.date | None = None,
) -> Model:
    """`load` with NumPy's arrays, which need no import of JAX. `start` is the date of t = 0."""
    path = locate(model)
    if is_sbml(path):
        return read_sbml(path, diseases)
    loaded = _load(path, (), (), start)
    return with_diseases(loaded, diseases) if diseases else loaded


def build(tables: Table | None = None, /, **sections: object) -> Model:
    """A model from the tables of a model file.

    A definition, or the rate in a pair `("S -> I", rate)`, may be any JAX function of the names'
    values, an Equinox network included: `lambda v: v.beta * v.I / v.N`.

    Args:
        tables: The file's tables, as one dict.
        sections: Or as keywords.

    Raises:
        InputError: If a table has a mistake.

    Examples:
        >>> cj.build(
        ...     compartments={"S": 990, "I": 10},
        ...     parameters={"beta": 0.5, "gamma": 0.2},
        ...     flows={"infection": "S -> I: beta * I / N", "recovery": "I -> S: gamma"},
        ... )
        <Model model: 2 compartments, 2 flows, 2 parameters>
    """
    return on_device(
        _build({**(tables or {}), **sections}, Location("model"), Path(), (), (), None)
    )


def combine(*models: Model | PathLike | Sequence[Model | PathLike], **sections: object) -> Model:
    """Cross two or more models into one, with a compartment for each combination of theirs.

    Args:
        models: Models, paths or built-ins' names, or one list of those.
        sections: A combined file's other tables, such as `interactions` and `parameters`.

    Raises:
        InputError: If the models disagree on their population, unit of time or shared flows.

    Examples:
        >>> list(cj.combine("tb", "covid").diseases)
        ['tb', 'covid']
    """
    first = models[0] if len(models) == 1 else None
    return build(combine=list(first if isinstance(first, list | tuple) else models), **sections)


def _load(
    path: Path, within: tuple[Path, ...], groups: tuple[str, ...], start: dt.date | None
) -> Model:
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
    return _build(tables, file, path.parent, (*within, path.resolve()), groups, start)


def _build(
    tables: Table,
    file: Location,
    folder: Path,
    within: tuple[Path, ...],
    groups: tuple[str, ...],
    start: dt.date | None,
) -> Model:
    if "combine" not in tables:
        inherited = {"groups": {"names": groups}} if groups else {}
        return from_tables({**inherited, **tables}, file, folder, start)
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
            entry = _load(path, within, groups, start)
        if groups and entry.groups not in ((), groups):
            raise place.error(
                f'the groups of "{entry.name}" are not those of this file. Make them the same.'
            )
        if advice := advice_on_vectors(entry.diagram, "they get the other diseases"):
            warn(f"{place}: in {quote(entry.name)}, {advice}")
        models.append(entry)
    return combination.combined(models, tables, file, folder, start)


def find_model(entry: object, folder: Path, place: Location) -> Path:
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
    set: Table | None = None,
    diseases: Table | None = None,
) -> "Study":
    """Read a study and its data.

    Args:
        path: A study file, or a PEtab problem's YAML file.
        data: A folder to look for the data files in, in place of the study's own.
        set: Entries to add to the file's `[set]`.
        diseases: In place of the file's `[diseases]`.

    Raises:
        InputError: If the study, its model or a data file is missing or has a mistake.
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


def build_study(tables: Table | None = None, /, **sections: object) -> "Study":
    """A study from the tables of a study file. `model` may be a `Model`, and `file` a DataFrame.

    Args:
        tables: The file's tables, as one dict.
        sections: Or as keywords.

    Raises:
        InputError: If a table has a mistake.
    """
    return _study({**(tables or {}), **sections}, Location("study"), Path(), None, {})


def _study(
    tables: Table,
    file: Location,
    folder: Path,
    data: PathLike | None,
    changes: Table,
) -> "Study":
    from .study import load as study_file
    from .study.calendar import as_date

    file.table(tables, study_file.KEYS, ("model",))
    file.check_format(tables)
    model, diseases = (
        tables["model"],
        file.at("[diseases]", "diseases").table(tables.get("diseases", {})),
    )
    if not isinstance(model, Model):
        model = read_model(
            find_model(model, folder, file.key("model")), diseases, as_date(tables.get("start"))
        )
    elif "diseases" in tables:
        model = with_diseases(model, diseases)
    study = study_file.read_study(tables, model, file, folder, data, changes)
    return replace(study, model=on_device(study.model))


def as_study(subject: "Study | Model", until: float | None) -> "Study":
    """A model becomes a study of `until`, or else of a span that suits its unit of time."""
    if isinstance(subject, Model):
        return build_study(
            model=subject, until=_DEFAULT_SPAN[subject.time_unit] if until is None else until
        )
    if until is not None:
        raise subject.place.error(
            "a study states its own span. Change it there, and leave out until."
        )
    return subject


def is_study(path: Path) -> bool:
    tables = {} if is_sbml(path) or is_petab(path) else read_toml(path)[0]
    return is_petab(path) or bool(
        {"model", "observe", "estimate", "start", "until"} & tables.keys()
    )


def load_subject(path: Path) -> "Study | Model":
    return load_study(path) if is_study(path) else load(path)
