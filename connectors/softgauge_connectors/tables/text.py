"""Open a file as text, however it was saved."""

import codecs
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from softgauge_connectors.tables.errors import TableError

_HEAD_BYTES = 1 << 16
_NOT_TEXT = {
    b"PK\x03\x04": "an Excel workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"PAR1": "a Parquet file",
}


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """The file's text. It is read once from the start, so a pipe will do."""
    try:
        raw = io.FileIO(path)
    except FileNotFoundError:
        raise TableError("no such file. Check the name and the folder.") from None
    except OSError as error:
        raise TableError(f"cannot be read: {error.strerror}. Give a CSV file that this user may read.") from None
    with io.BufferedReader(raw, _HEAD_BYTES) as file:
        # A stray byte further down can only spoil a cell, and a spoilt cell never reads as a number or a time.
        yield io.TextIOWrapper(file, _encoding(file.peek()), errors="replace")


def _encoding(head: bytes) -> str:
    for mark, kind in _NOT_TEXT.items():
        if head.startswith(mark):
            raise TableError(f"is {kind}. Save the table as plain CSV.")
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head[:2].count(0) == 1:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    if b"\0" in head[:256]:
        raise TableError("is not a text file. Save the table as plain CSV.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"
