"""Telling a file's format by its content, and unpacking archives within the size limit."""

import importlib
import io
import re
import zipfile
from pathlib import PurePosixPath

from ...errors import InputError
from ...support import limits

_MARKS = {
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "workbook": rb"\xd0\xcf\x11\xe0",
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9]1AY",
    "lzma": rb"\xfd7zXZ",
    "parquet": rb"PAR1[\x00-\x1f]",
    "stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00",
}
_UNREAD_ARCHIVES = {
    "a 7-Zip": rb"7z\xbc\xaf",
    "a RAR": rb"Rar!\x1a",
    "a Zstandard": rb"\x28\xb5\x2f\xfd",
    "a tar": rb".{257}ustar(\x00|  \x00)",
}
_UNREAD_FILES = {
    "a PDF": rb"%PDF-",
    "an SPSS": rb"\$FL[23]@",
    "a SAS": rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
    "an R data": rb"RD[ABX][23]\n|X\n\x00\x00\x00",
    "an Arrow (Feather)": rb"ARROW1\x00|FEA1\x00",
    "an HDF5 or NetCDF": rb"\x89HDF|CDF[\x01\x02\x05]",
    "an SQLite": rb"SQLite format 3\x00",
    "an Access": rb".{4}Standard (Jet|ACE) DB",
    "a dBase (DBF or DBC)": rb"[\x03\x30\x83].[\x01-\x0c][\x01-\x1f].{8}\x00\x00",
    "a Python pickle": rb"\x80[\x04\x05]\x95",
    "an image": rb"\x89PNG|\xff\xd8\xff",
}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
COMPRESSIONS = ("gzip", "bz2", "lzma")


def _marked(content: bytes, marks: dict[str, bytes]) -> str | None:
    return next((name for name, mark in marks.items() if re.match(mark, content, re.DOTALL)), None)


def _unread(source: str, what: str, remedy: str = "Save the table as CSV") -> InputError:
    return InputError(f"{source}: this is {what}, a format that is not read. {remedy}.")


def format_of(content: bytes, source: str) -> str:
    """`text`, or a key of `_MARKS`. A format that is known but not read is refused by name."""
    found = _marked(content, _MARKS)
    if found == "zip":
        names = {name.lower().replace("\\", "/") for name in _open_zip(content, source).namelist()}
        if "word/document.xml" in names:
            raise _unread(source, "a Word document")
        return "workbook" if names & _WORKBOOK_PARTS else "zip"
    if found:
        return found
    if name := _marked(content, _UNREAD_ARCHIVES):
        raise _unread(source, f"{name} archive", "Unpack it first")
    if name := _marked(content, _UNREAD_FILES):
        raise _unread(source, f"{name} file")
    return "text"


def check_unpacked(size: int, source: str) -> None:
    if size > limits.TABLE_BYTES:
        raise InputError(
            f"{source}: unpacked, it is past the limit of {limits.TABLE_BYTES // 10**6:,} MB. "
            "Save the rows that you need as a smaller file."
        )


def damaged(source: str, what: str) -> InputError:
    return InputError(
        f"{source}: this {what} cannot be read. It may be damaged or cut short. "
        "Download or save it again."
    )


def decompress(content: bytes, compression: str, source: str) -> bytes:
    """`compression` is one of `COMPRESSIONS`, which are also the names of Python's modules."""
    unpacked = io.BytesIO()
    try:
        with importlib.import_module(compression).open(io.BytesIO(content)) as file:
            while unpacked.tell() <= limits.TABLE_BYTES and (chunk := file.read(1 << 20)):
                unpacked.write(chunk)
    except Exception:  # each library has errors of its own
        raise damaged(source, f"{compression} file") from None
    check_unpacked(unpacked.tell(), source)
    return unpacked.getvalue()


def _open_zip(content: bytes, source: str) -> zipfile.ZipFile:
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
    except Exception:
        raise damaged(source, "workbook or zip archive") from None
    check_unpacked(sum(member.file_size for member in archive.infolist()), source)
    return archive


def zip_members(content: bytes, source: str) -> dict[str, bytes]:
    """The files in an archive, without those that macOS and Excel hide there."""
    archive = _open_zip(content, source)
    members = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith((".", "~$"))
    ]
    if not members:
        raise InputError(f"{source}: the zip archive is empty. Download or save it again.")
    if any(member.flag_bits & 1 for member in members):
        raise InputError(f"{source}: the zip archive is locked with a password. Unpack it first.")
    try:
        # Asking for the stated size bounds what a member that understates it can unpack.
        return {m.filename: archive.open(m).read(m.file_size + 1) for m in members}
    except NotImplementedError:
        raise _unread(source, "a zip archive of a rare kind", "Unpack it first") from None
    except Exception:
        raise damaged(source, "zip archive") from None


def counts_from_1904(workbook: bytes) -> bool:
    """Whether a workbook numbers its days from 1904, as Excel for the Mac once did."""
    if not workbook.startswith(b"PK"):
        record = re.search(rb"\x22\x00\x02\x00([\x00\x01])\x00", workbook)  # BIFF's Date1904
        return record is not None and record[1] == b"\x01"
    archive = zipfile.ZipFile(io.BytesIO(workbook))
    settings = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
    return bool(re.search(rb"""date1904\s*=\s*["'](1|true)""", settings))
