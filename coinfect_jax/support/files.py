"""Reading users' text in whatever encoding, and writing results whole or not at all."""

import codecs
import contextlib
import datetime
import io
import json
import math
import os
import shutil
import tempfile
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError, unknown
from . import limits

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]
NOT_CONVERGED = "not-converged"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > limit
            content = b"" if too_large else file.read(limit + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. {_nearest_file(path)}") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder. Name a file in it.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({error}).") from None
    if too_large or len(content) > limit:
        raise InputError(f"{path}: the file is past the limit of {limit // 10**6:,} MB.")
    return content


def _nearest_file(path: Path) -> str:
    with contextlib.suppress(OSError):
        message = unknown("file", path.name, os.listdir(path.parent))
        if "Did you mean" in message:
            return message[message.index("Did you mean") :]
    return "Check the path."


def _encodings_to_try(content: bytes, named: str | None) -> list[str]:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return [encoding]
    if named:
        return [named]
    # In UTF-16 each Latin letter has a zero byte: after it if the text is little-endian.
    head = content[:2000]
    if named is None and head.count(0) > len(head) // 4:
        if head[1::2].count(0) > head[::2].count(0):
            return ["utf-16-le"]
        return ["utf-16-be"]
    return ["utf-8", "cp1252", "latin-1"]


def decode(content: bytes, source: object, encoding: str | None = None) -> str:
    """Text from bytes: by the byte-order mark, else UTF-16 or UTF-8, else Windows-1252."""
    for name in _encodings_to_try(content, encoding):
        try:
            text = content.decode(name)
        except UnicodeError:
            continue
        except (LookupError, ValueError):
            raise InputError(
                f'{source}: unknown encoding "{name}". Try one such as "cp1251".'
            ) from None
        # DOS ends a file with Ctrl-Z, and some exports pad it with zeros.
        text = text.lstrip("\ufeff").rstrip("\x1a\0")
        if "\0" not in text:
            return text
    raise InputError(
        f"{source}: this is not a text file, or it is damaged. Save it again as UTF-8."
    )


def cannot_write(folder: Path, error: OSError) -> InputError:
    return InputError(
        f"{folder}: cannot write results here ({error.strerror or error}). Choose another place."
    )


def missing_folders(folder: Path) -> list[Path]:
    """Those that making `folder` would create, the innermost first."""
    return [parent for parent in (folder, *folder.parents) if not os.path.exists(parent)]


def remove_if_empty(folders: list[Path]) -> None:
    for folder in folders:
        with contextlib.suppress(OSError):
            folder.rmdir()


@contextlib.contextmanager
def staged(folder: PathLike, prefix: str = ".partial-") -> Iterator[Path]:
    """A scratch folder whose contents move into `folder` only if the block ends without an error."""
    target = Path(folder)
    created = missing_folders(target)
    scratch = None
    try:
        target.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=prefix, dir=target))
        yield scratch
        results = [path for path in sorted(scratch.rglob("*")) if path.is_file()]
        places = [target / path.relative_to(scratch) for path in results]
        for place in places:
            place.parent.mkdir(parents=True, exist_ok=True)
            if place.is_dir():
                raise IsADirectoryError(0, f"{place.name} is a folder")
        for result, place in zip(results, places, strict=True):
            result.replace(place)
    except OSError as error:
        raise cannot_write(target, error) from None
    finally:
        if scratch is not None:
            shutil.rmtree(scratch, ignore_errors=True)
        remove_if_empty(created)


def spare_earlier(folder: PathLike, name: str) -> Path:
    """Where a result that did not converge goes: never over an earlier one."""
    if (Path(folder) / name).exists():
        return Path(folder) / NOT_CONVERGED
    return Path(folder)


def write_text(path: PathLike, text: str) -> None:
    target = Path(path)
    if target.exists() and not (target.is_file() or target.is_dir()):  # a pipe or a device
        target.write_text(text, encoding="utf-8")
        return
    target = target.resolve()
    with staged(target.parent) as scratch:
        (scratch / target.name).write_text(text, encoding="utf-8", newline="")


def _plain(value: object) -> object:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def to_json(value: object) -> str:
    """Strict JSON: arrays become lists, and numbers that are not finite become null."""
    return json.dumps(_plain(value), indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def _inert(cell: object) -> object:
    if isinstance(cell, datetime.datetime) and cell == cell:  # a date among numbers, and not NaT
        return cell.date().isoformat()
    if isinstance(cell, float) and cell.is_integer():
        return int(cell)
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + cell
    return cell


def _inert_column(column: "pd.Series") -> "pd.Series":
    return type(column)([_inert(cell) for cell in column], index=column.index, dtype=object)


def to_csv(table: "pd.DataFrame") -> str:
    """CSV in which no text opens as a formula in a spreadsheet."""
    table = table.rename(columns=_inert)
    texts = [name for name in table if table[name].dtype.kind not in "fiubM"]
    table = table.assign(**{name: _inert_column(table[name]) for name in texts})
    return table.to_csv(index=False, lineterminator="\n", float_format=_shortest)


def _shortest(number: float) -> str:
    return repr(float(number)).removesuffix(".0")


def read_result(
    folder: PathLike, name: str, newest: int, keys: Collection[str], table: str | None = None
) -> tuple[dict[str, Any], "pd.DataFrame | None"]:
    """A stored result's JSON file, in which null is NaN again, and the CSV file beside it."""
    path = Path(folder) / name
    try:
        stored = _with_nan(json.loads(read_bytes(path, limits.TABLE_BYTES)))
        if stored["format"] > newest:
            raise InputError(
                f"{path}: a later version wrote this (format {stored['format']}). Upgrade coinfect-jax."
            )
        stored |= {key: stored[key] for key in keys}  # a missing key is damage
        return stored, None if table is None else read_csv(Path(folder) / table)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path}: this result is damaged. Run the command again.") from None


def _with_nan(value: object) -> Any:
    if isinstance(value, dict):
        return {key: _with_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_nan(item) for item in value]
    return math.nan if value is None else value


def read_csv(path: Path) -> "pd.DataFrame":
    import pandas as pd

    content = io.BytesIO(read_bytes(path, limits.TABLE_BYTES))
    table = pd.read_csv(content, dtype={"series": str}, keep_default_na=False, na_values=[""])
    for name in {"start", "end"} & set(table):
        if table[name].astype(str).str.fullmatch(r"\d{4}-\d\d-\d\d").all():
            table[name] = pd.to_datetime(table[name])
    return table
