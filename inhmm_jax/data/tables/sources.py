"""From a file of any kind to its header and rows."""

import contextlib
import csv
import gzip
import io
import itertools
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

from inhmm_jax.data.tables import header
from inhmm_jax.data.tables.decoding import decode
from inhmm_jax.data.tables.header import Row
from inhmm_jax.data.tables.messages import (
    MAX_BYTES,
    MAX_COLUMNS,
    MAX_ROWS,
    option,
    quote,
    require_at_most,
)

_DELIMITERS = ",;\t|"
_CHUNK = 2**20


class Sheet(NamedTuple):
    names: list[str]
    rows: Iterator[Row]  # those after the header
    delimiter: str | None = None


def open_sheet(
    path: Path,
    wanted: Sequence[str],
    encoding: str | None,
    delimiter: str | None,
    sheet: str | None,
) -> Sheet:
    """The kind of file is told by its first bytes, not by its name."""
    raw = _read_bytes(path)
    if raw.startswith(b"PAR1"):
        return _parquet(raw)
    if raw.startswith(b"PK\x03\x04"):
        return _best_sheet(_xlsx_sheets(raw), wanted, sheet)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        return _best_sheet(_xls_sheets(raw), wanted, sheet)
    return _delimited(decode(raw, encoding, wanted), wanted, delimiter)


@contextlib.contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each library has errors of its own for a damaged file
        raise ValueError(
            f"The file is damaged, or is not {kind} ({type(error).__name__}). Save it again, as "
            "CSV if in doubt."
        ) from error


def _read_bytes(path: Path) -> bytes:
    if not path.exists() or path.is_dir():
        raise FileNotFoundError(f"There is no file {quote(path)}. Check its name and its folder.")
    require_at_most(path.stat().st_size, MAX_BYTES, "bytes")
    with path.open("rb") as opened:
        file: IO[bytes] = opened if opened.seekable() else io.BytesIO(opened.read(MAX_BYTES + 1))
        is_packed = file.read(2) == b"\x1f\x8b"
        file.seek(0)
        stream: Any = gzip.GzipFile(fileobj=file) if is_packed else file
        _measure(stream)
        stream.seek(0)
        return stream.read()


def _measure(stream: IO[bytes]) -> None:
    """Refuse what is too large before any of it is kept in memory."""
    size, lines, is_text = 0, 0, True
    while True:
        with _reading("a whole gzip file"):
            chunk = stream.read(_CHUNK)
        if not chunk:
            return
        is_text &= size > 0 or not chunk.startswith((b"PAR1", b"PK", b"\xd0\xcf"))
        size, lines = size + len(chunk), lines + max(chunk.count(b"\n"), chunk.count(b"\r"))
        require_at_most(size, MAX_BYTES, "bytes")
        require_at_most(is_text * (lines - header.SEARCHED), MAX_ROWS, "rows")


def _delimited(text: str, wanted: Sequence[str], delimiter: str | None) -> Sheet:
    delimiter = "\t" if delimiter in ("tab", r"\t") else delimiter
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"The delimiter must be one character, or tab, but it is {delimiter!r}.")
    head = text[:_CHUNK]
    tops = {
        mark: list(itertools.islice(_split(head, mark, 0, strict=False), header.SEARCHED))
        for mark in delimiter or _DELIMITERS
    }
    found = {mark: header.find(rows, wanted) for mark, rows in tops.items()}
    mark = max(found, key=lambda mark: found[mark].merit)
    if not tops[mark]:
        next(_split(head, mark, 0, strict=True), None)  # says why
    names, lines = found[mark].checked_names(), found[mark].row.number
    return Sheet(names, _split(text, mark, lines, strict=True), mark)


def _split(text: str, delimiter: str, skip: int, *, strict: bool) -> Iterator[Row]:
    lines = itertools.islice(io.StringIO(text, newline=None), skip, None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    number = skip
    try:
        for cells in reader:
            number = skip + reader.line_num
            yield Row(number, cells)
    except csv.Error as error:
        if strict:
            raise ValueError(
                f"Row {number + 1} cannot be split into cells ({error}). Look there for a "
                "quotation mark that is not closed."
            ) from None


def _best_sheet(
    sheets: dict[str, Iterator[Row]], wanted: Sequence[str], chosen: str | None
) -> Sheet:
    if chosen is not None and chosen not in sheets:
        listing = ", ".join(map(quote, sheets))
        raise ValueError(f"There is no sheet {quote(chosen)}. The sheets are {listing}.")
    tops = {
        name: list(itertools.islice(rows, header.SEARCHED))
        for name, rows in sheets.items()
        if chosen in (None, name)
    }
    found = {name: header.find(rows, wanted) for name, rows in tops.items()}
    name = max(found, key=lambda name: found[name].merit)
    if wanted and sum(one.merit[0] == len(wanted) for one in found.values()) > 1:
        raise ValueError(
            f"Several sheets have these columns. Choose with {option('sheet', quote(name))}."
        )
    later = (row for row in tops[name] if row.number > found[name].row.number)
    return Sheet(found[name].checked_names(), itertools.chain(later, sheets[name]))


def _numbered(rows: Iterator[Sequence[Any]], kind: str, first: int = 1) -> Iterator[Row]:
    for number in itertools.count(first):
        with _reading(kind):
            cells = next(rows, None)
        if cells is None:
            return
        require_at_most(number - header.SEARCHED, MAX_ROWS, "rows")
        require_at_most(len(cells), MAX_COLUMNS, "columns")
        yield Row(number, ["" if cell is None else cell for cell in cells])


def _xlsx_sheets(raw: bytes) -> dict[str, Iterator[Row]]:
    import openpyxl

    kind = "an Excel workbook"
    with _reading(kind), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        unpacked = sum(entry.file_size for entry in archive.infolist())
    require_at_most(unpacked, MAX_BYTES, "bytes")
    with _reading(kind):
        sheets = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # the stated ones can be wrong, and vast
    return {sheet.title: _numbered(sheet.iter_rows(values_only=True), kind) for sheet in sheets}


def _xls_sheets(raw: bytes) -> dict[str, Iterator[Row]]:
    import xlrd

    kind = "an Excel workbook without a password"
    with _reading(kind):
        book = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        is_error = cell.ctype == xlrd.XL_CELL_ERROR
        return xlrd.error_text_from_code[cell.value] if is_error else cell.value

    return {
        sheet.name: _numbered(([value(cell) for cell in row] for row in sheet.get_rows()), kind)
        for sheet in book.sheets()
    }


def _parquet(raw: bytes) -> Sheet:
    import pyarrow.parquet

    kind = "a Parquet file"
    with _reading(kind):
        file = pyarrow.parquet.ParquetFile(io.BytesIO(raw))
        sizes = [file.metadata.row_group(n).total_byte_size for n in range(file.num_row_groups)]
    require_at_most(file.metadata.num_rows, MAX_ROWS, "rows")
    require_at_most(file.metadata.num_columns, MAX_COLUMNS, "columns")
    require_at_most(sum(sizes), MAX_BYTES, "bytes")
    # Through pandas, which knows how it stored periods, and an index as a column.
    tables = (batch.to_pandas() for batch in file.iter_batches(1024))
    plain = (table.reset_index() if _has_index(table, file) else table for table in tables)
    with _reading(kind):
        first = next(plain, None)
    if first is None:
        raise ValueError("The file is empty. Save a table with a header and rows.")
    names = ["" if name == "index" else str(name) for name in first.columns]
    rows = (
        row
        for table in itertools.chain([first], plain)
        for row in table.astype(object).where(table.notna(), "").to_numpy()
    )
    return Sheet(names, _numbered(rows, kind))


def _has_index(table: Any, file: Any) -> bool:
    return table.shape[1] < len(file.schema_arrow.names)
