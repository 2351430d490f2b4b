"""Open a file as lines of text, however it was saved. A workbook or a Parquet file comes as CSV."""

import codecs
import csv
import gzip
import io
import logging
import shutil
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from softgauge_connectors.tables.errors import TableError

_HEAD_BYTES = 1 << 16

_log = logging.getLogger(__name__)


@contextmanager
def rereadable(path: Path) -> Iterator[Path]:
    """The path, or a copy if it is a pipe: what decides how to read the first row may stand in the last."""
    if not path.is_fifo():
        yield path
        return
    with TemporaryDirectory() as folder:
        with path.open("rb") as pipe, Path(folder, "copy").open("wb") as copy:
            shutil.copyfileobj(pipe, copy)
        yield Path(folder, "copy")


@contextmanager
def open_text(path: Path) -> Iterator[Iterator[str]]:
    try:
        with ExitStack() as stack:
            file: Any = stack.enter_context(io.BufferedReader(io.FileIO(path), _HEAD_BYTES))
            if file.peek(2).startswith(b"\x1f\x8b"):
                file = stack.enter_context(io.BufferedReader(gzip.GzipFile(fileobj=file), _HEAD_BYTES))
            head = file.peek(_HEAD_BYTES)
            if head.startswith(b"PK\x03\x04"):
                yield _as_csv(_workbook_rows(file, path), "an Excel workbook")
            elif head.startswith(b"PAR1\x15"):
                yield _as_csv(_parquet_rows(file), "a Parquet file")
            else:
                # A stray byte further down can only spoil a cell, and a spoilt cell never reads as a number or a time.
                yield io.TextIOWrapper(file, _encoding(head), errors="replace")
    except FileNotFoundError:
        raise TableError("no such file. Check the name and the folder.") from None
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise TableError("is a gzip file that is damaged or cut short. Copy or export it again.") from None
    except OSError as error:
        raise TableError(f"cannot be read: {error.strerror}. Give a CSV file that this user may read.") from None


def _as_csv(rows: Iterable[Iterable[object]], kind: str) -> Iterator[str]:
    line = io.StringIO()
    writer = csv.writer(line)
    try:
        for row in rows:
            writer.writerow(int(cell) if isinstance(cell, bool) else cell for cell in row)
            yield line.getvalue()
            line.seek(0)
            line.truncate()
    except Exception as error:  # the libraries raise many kinds for a damaged file
        raise TableError(f"cannot be read as {kind} ({error}). Save it again, or as plain CSV.") from None


def _workbook_rows(file: Any, path: Path) -> Iterator[Iterable[object]]:
    sheets = import_module("openpyxl").load_workbook(file, read_only=True, data_only=True).worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs record a wrong size
    sheet = max(sheets, key=lambda sheet: sum(map(any, islice(sheet.values, 200))))
    if len(sheets) > 1:
        _log.warning("%s: of %d sheets, only %r is read.", path, len(sheets), sheet.title)
    width = 0
    for row in sheet.values:
        width = max(width, len(row))
        yield [*row, *[None] * (width - len(row))]


def _parquet_rows(file: Any) -> Iterator[Iterable[object]]:
    table = import_module("pyarrow.parquet").ParquetFile(file)
    yield ["" if name.startswith("__index_level_") else name for name in table.schema_arrow.names]
    for batch in table.iter_batches(4096):
        yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)


def _encoding(head: bytes) -> str:
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise TableError("is an Excel workbook of the old kind, or has a password. Save it as xlsx or CSV.")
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
