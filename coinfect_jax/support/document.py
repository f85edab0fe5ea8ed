"""TOML files and the same tables from Python: reading them, and pointing at a place in them."""

import math
import numbers
import re
import tomllib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..errors import InputError, quote, unknown, warn
from . import limits
from .files import decode, read_bytes

FORMAT = 1
Table = Mapping[str, Any]  # as a user wrote it: each entry has yet to be checked

_TYPED = {"\u00a0": " ", "\u202f": " ", "\u200b": "", "\ufeff": "", "\u2212": "-"}
_TYPED |= {"\u201c": '"', "\u201d": '"', "\u201e": '"'}


@dataclass(frozen=True)
class Location:
    """Where a value came from, for messages such as `model.toml, flow "onset": ...`."""

    source: str
    text: str = ""
    label: str = ""
    keys: tuple[str, ...] = ()

    def at(self, label: str, *keys: str) -> "Location":
        """A place inside this one, reached by these TOML keys."""
        joined = ", ".join(filter(None, (self.label, label)))
        return replace(self, label=joined, keys=self.keys + keys)

    def entry(self, kind: str, section: str, name: str) -> "Location":
        return self.at(f"{kind} {quote(name)}", section, str(name))

    def key(self, name: str) -> "Location":
        return self.at(f"key {quote(name)}", str(name))

    def __str__(self) -> str:
        return ", ".join(filter(None, (self.source, self.label)))

    def error(self, message: str, kind: type[InputError] = InputError) -> InputError:
        return kind(f"{self}: {message}{self._line()}")

    def _line(self) -> str:
        """The line of the file to show under a message, if one can be found.

        tomllib keeps no line numbers, so each key is sought in the text, from the line of the one before.
        """
        lines = self.text.split("\n")
        found = None
        for key in self.keys:
            # As in `key =`, `[section.key]` or `{ "key" = ... }`.
            as_a_key = re.compile(rf"""(^|[\[{{,.])\s*["']?{re.escape(key)}["']?\s*[=\].]""")
            for index in range(found or 0, len(lines)):
                before_comment, _, _ = lines[index].partition("#")
                if as_a_key.search(before_comment):
                    found = index
                    break
        if found is None:
            return ""
        return _show_line(lines, found)

    def table(
        self, value: object, allowed: Collection[str] | None = None, required: Iterable[str] = ()
    ) -> Table:
        """`value`, once it is known to be a table with no unknown or missing key."""
        if not isinstance(value, Mapping):
            raise self.error(f"expected a table of `name = value` entries, got {quote(value)}.")
        for key in value:
            if not isinstance(key, str) or (allowed is not None and key not in allowed):
                raise self.at("", str(key)).error(unknown("key", key, allowed or ()))
        for key in required:
            if key not in value:
                raise self.error(f"the key {quote(key)} is missing. Add it.")
        return value

    def string(self, value: object) -> str:
        if not isinstance(value, str):
            raise self.error(f"expected text in quotes, got {quote(value)}.")
        return value

    def strings(self, value: object) -> tuple[str, ...]:
        """A list of text; one piece of text stands for a list of one."""
        items = value if isinstance(value, list | tuple) else [value]
        return tuple(self.string(item) for item in items)

    def choice(self, value: object, choices: Collection[str]) -> str:
        word = self.string(value).strip().lower()
        if word not in choices:
            raise self.error(unknown("value", value, choices))
        return word

    def flag(self, value: object) -> bool:
        if not isinstance(value, bool):
            raise self.error(f"expected true or false, got {quote(value)}.")
        return value

    def real(self, value: object, *, finite: bool = True) -> float:
        if getattr(value, "shape", None) == () and hasattr(value, "item"):
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise self.error(f"expected a number, got {quote(value)}.")
        try:
            number = float(value)
        except OverflowError:
            raise self.error("the number is too large.") from None
        if math.isnan(number) or (finite and math.isinf(number)):
            raise self.error(f"expected a finite number, got {number}.")
        return number

    def positive(self, value: object) -> float:
        number = self.real(value)
        if number <= 0:
            raise self.error(f"expected a number above 0, got {number:g}.")
        return number

    def count(self, value: object, least: int = 1, most: int = 2**31 - 1) -> int:
        number = self.real(value)
        if not least <= number <= most or not number.is_integer():
            raise self.error(f"expected a whole number from {least} to {most:,}, got {number:g}.")
        return int(number)

    def check_format(self, tables: Table) -> None:
        if self.key("format").count(tables.get("format", FORMAT)) > FORMAT:
            raise self.key("format").error(
                f"this version reads format {FORMAT} only. Upgrade coinfect-jax."
            )


def _show_line(lines: list[str], index: int) -> str:
    return f"\n  line {index + 1}: {quote(lines[index].strip(), 120)[1:-1]}"


def read_toml(path: Path) -> tuple[dict[str, Any], Location]:
    content = read_bytes(path, limits.TOML_BYTES)
    text = re.sub(r"\r\n?", "\n", decode(content, path))
    is_utf8 = content.decode(errors="ignore").encode() == content
    is_utf16_or_32 = b"\0" in content
    if not is_utf8 and not is_utf16_or_32:
        warn(
            f"{path} is not UTF-8, so it is read as Windows-1252. If letters look wrong, save it as UTF-8."
        )
    try:
        return tomllib.loads(text), Location(str(path), text)
    except (ValueError, RecursionError):
        # Word processors and web pages put in their own quotes and spaces.
        text = text.translate(str.maketrans(_TYPED))
    try:
        return tomllib.loads(text), Location(str(path), text)
    except RecursionError:
        raise InputError(f"{path}: the brackets are nested too deeply.") from None
    except ValueError as error:
        raise InputError(f"{path}: {_explain(str(error), text)}") from None


def _explain(problem: str, text: str) -> str:
    lines = text.rstrip("\n").split("\n")
    number = re.search(r"at line (\d+)", problem)
    index = min(int(number[1]), len(lines)) - 1 if number else len(lines) - 1
    if "overwrite" in problem or "twice" in problem or "Duplicate" in problem:
        name = lines[index].split("=")[0].strip()
        advice = f"the name {quote(name)} is used twice. Remove or rename one."
    else:
        advice = (
            f"this is not valid TOML: {problem}. Text, arithmetic and names with letters "
            'beyond a-z go in straight quotes ("1 / 4", "β"), and a number has a decimal point '
            "with a digit on each side (0.5)."
        )
    return advice + _show_line(lines, index)


def flatten(table: Table, own_keys: Collection[str] = ()) -> dict[str, object]:
    """Undo TOML's reading of `tb.beta = 1` as nested tables. A table with `own_keys` is a value."""
    flat: dict[str, object] = {}
    for name, value in table.items():
        if isinstance(value, Mapping) and value and not set(value) & set(own_keys):
            flat |= {f"{name}.{key}": item for key, item in flatten(value, own_keys).items()}
        else:
            flat[name] = value
    return flat
