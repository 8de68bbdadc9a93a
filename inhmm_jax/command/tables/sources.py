"""From a file of any kind to its header and rows."""

import collections
import contextlib
import csv
import gzip
import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from bs4 import UnicodeDammit

from inhmm_jax.command.tables import aligned, header, numerals
from inhmm_jax.command.tables.header import Line
from inhmm_jax.command.tables.messages import MAX_BYTES, note, option, quote, require_at_most

_DELIMITERS = ",;\t|"
_TABLE = r"\.(csv|tsv|xlsx?|parquet)$"
_CHUNK, _GZIP = 2**20, b"\x1f\x8b"
_DEEPEST = 5000  # the rows that are searched, only to say that the header is too far down
_LONGEST_TIME = 64


class Sheet(NamedTuple):
    names: list[str]
    rows: Iterator[Line]  # those after the header
    delimiter: str | None = None


def open_sheet(
    path: Path, wanted: list[str], encoding: str | None, delimiter: str | None, sheet: str | None
) -> Sheet:
    """The kind of file is told by its first bytes, not by its name."""
    raw = _unzipped(_read_bytes(path))
    if raw.startswith(b"PAR1"):
        return _parquet(raw, wanted)
    if raw.startswith(b"PK\x03\x04"):
        return _best_sheet(_xlsx_sheets(raw), wanted, sheet)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        return _best_sheet(_xls_sheets(raw), wanted, sheet)
    return _delimited(_text(raw, encoding), wanted, delimiter)


def _text(raw: bytes, encoding: str | None) -> str:
    try:
        found = UnicodeDammit(raw, user_encodings=["utf-8", "cp1252", "latin-1"])
        text = raw.decode(encoding, "backslashreplace") if encoding else found.unicode_markup or ""
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. Try utf-8 or cp1252.") from None
    if not encoding and found.original_encoding in ("cp1252", "latin-1"):
        note(f"The file is not Unicode. If names look wrong, pass {option('encoding', 'NAME')}.")
    if 50 * len(re.findall("[\x01-\x08\x0e-\x19\x1c-\x1f]", text[:_CHUNK])) > len(text[:_CHUNK]):
        raise ValueError("The file is binary, not a table. Save it as CSV, Excel or Parquet.")
    return text.replace("\0", "").lstrip("\ufeff").rstrip("\x1a")


@contextlib.contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each library has errors of its own for a damaged file
        raise ValueError(f"The file is damaged, or is not {kind}. Save it again as CSV.") from error


def _read_bytes(path: Path) -> bytes:
    if not path.exists() or path.is_dir():
        raise FileNotFoundError(f"There is no file {quote(path)}. Check its name and its folder.")
    require_at_most(path.stat().st_size, "bytes")
    with path.open("rb") as file:
        raw = file.read((path.stat().st_size or MAX_BYTES) + 1)  # a pipe has no size
    return _measured(lambda: gzip.open(io.BytesIO(raw)) if raw[:2] == _GZIP else io.BytesIO(raw))


def _unzipped(raw: bytes) -> bytes:
    """The one table in a zip file. A workbook is a zip file too, and stays as it is."""
    if not raw.startswith(b"PK\x03\x04"):
        return raw
    with _reading("a zip file or an Excel workbook"):
        archive = zipfile.ZipFile(io.BytesIO(raw))
    require_at_most(sum(entry.file_size for entry in archive.infolist()), "bytes")
    if "[Content_Types].xml" in (names := archive.namelist()):
        return raw
    names = [name for name in names if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
    tables = [name for name in names if not re.search("metadata|readme|licen[cs]e", name, re.I)]
    tables = [name for name in tables if re.search(_TABLE, name, re.I)] or tables or names
    if len(tables) != 1:
        raise ValueError(
            f"The zip file holds {len(tables)} files ({', '.join(map(quote, tables[:5]))}), and "
            "not one table. Unpack it, and name the file to read."
        )
    note(f"The table is {quote(tables[0])}, in the zip file.")
    return _measured(lambda: archive.open(tables[0]))


def _measured(opened: Callable[[], Any]) -> bytes:
    """Refuse what is too large before any of it is unpacked into memory."""
    size, lines, is_text, stream = 0, 0, True, None
    while True:
        with _reading("a whole gzip or zip file, without a password"):
            if not (chunk := (stream := stream or opened()).read(_CHUNK)):
                return opened().read()
        is_text &= size > 0 or not chunk.startswith((b"PAR1", b"PK", b"\xd0\xcf"))
        size, lines = size + len(chunk), lines + max(chunk.count(b"\n"), chunk.count(b"\r"))
        require_at_most(size, "bytes")
        require_at_most(is_text * (lines - header.SEARCHED), "rows")


def _delimited(text: str, wanted: Sequence[str], delimiter: str | None) -> Sheet:
    delimiter = {"tab": "\t", r"\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"The delimiter must be one character, tab or space, not {delimiter!r}.")
    head, gaps = text[:_CHUNK], list(aligned.CELLS)
    marks = gaps if delimiter == " " else [delimiter] if delimiter else [*_DELIMITERS, *gaps]
    tops = {
        mark: list(itertools.islice(_split(head, mark, 0, strict=False), header.SEARCHED))
        for mark in marks
    }
    found = {mark: header.find(rows, wanted) for mark, rows in tops.items()}
    if delimiter is None:  # spaces part the cells only where nothing else does
        parted = {mark for mark, one in found.items() if one.merit[1] and len(one.row.cells) > 1}
        for gap in gaps:
            below = [numerals.is_number(cell) for row in found[gap].following for cell in row.cells]
            if parted - set(gaps) or gap not in parted or 4 * sum(below) <= len(below):
                del found[gap]
    mark = max(found, key=lambda mark: found[mark].merit)
    _check_depth(found[mark], _split(head, mark, 0, strict=False), wanted)
    if not tops[mark]:
        next(_split(head, mark, 0, strict=True), None)  # says why
    names, top = found[mark].checked_names(), found[mark].row
    rows = _split(text, mark, top.number, strict=True)
    return Sheet(names, aligned.under(top, rows, len(names)) if top.spans else rows, mark)


def _check_depth(found: header.Candidate, rows: Iterator[Line], wanted: Sequence[str]) -> None:
    names = set(map(header.simplified, wanted))
    for row in itertools.islice(rows, 0 if found.merit[0] > 0 or not names else _DEEPEST):
        if row.number > header.SEARCHED and names <= set(map(header.simplified, row.cells)):
            raise ValueError(
                f"The header seems to be row {row.number}, but the limit is {header.SEARCHED - 1} "
                "rows above it. Delete those rows."
            )


def _split(text: str, delimiter: str, skip: int, *, strict: bool) -> Iterator[Line]:
    lines: Iterator[str] = itertools.islice(io.StringIO(text, newline=None), skip, None)
    if delimiter in aligned.CELLS:
        yield from aligned.split(lines, delimiter, skip)
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    number = skip
    try:
        for cells in reader:
            number = skip + reader.line_num
            yield Line(number, cells)
    except csv.Error as error:
        if strict:
            raise ValueError(
                f"Row {number + 1} cannot be split into cells ({error}). Look there for a "
                "quotation mark that is not closed."
            ) from None


def _best_sheet(sheets: dict[str, Iterator[Line]], wanted: list[str], chosen: str | None) -> Sheet:
    if chosen is not None and chosen not in sheets:
        listing = ", ".join(map(quote, sheets))
        raise ValueError(f"There is no sheet {quote(chosen)}. The sheets are {listing}.")
    searched = list(sheets) if chosen is None else [chosen]
    tops = {name: list(itertools.islice(sheets[name], header.SEARCHED)) for name in searched}
    found = {name: header.find(rows, wanted) for name, rows in tops.items()}
    name = max(found, key=lambda name: found[name].merit)
    if wanted and sum(one.merit[0] == len(wanted) for one in found.values()) > 1:
        raise ValueError(f"Several sheets have these columns. Pass {option('sheet', quote(name))}.")
    _check_depth(found[name], sheets[name], wanted)
    later = (row for row in tops[name] if row.number > found[name].row.number)
    return Sheet(found[name].checked_names(), itertools.chain(later, sheets[name]))


def _numbered(rows: Iterator[Sequence[Any]], kind: str) -> Iterator[Line]:
    for number in itertools.count(1):
        with _reading(kind):
            cells = next(rows, None)
        if cells is None:
            return
        require_at_most(number - header.SEARCHED, "rows")
        require_at_most(len(cells), "columns")
        yield Line(number, ["" if cell is None else cell for cell in cells])


def _xlsx_sheets(raw: bytes) -> dict[str, Iterator[Line]]:
    import openpyxl

    kind = "an Excel workbook"
    with _reading(kind):
        sheets = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # the stated ones can be wrong, and vast
    return {sheet.title: _numbered(sheet.iter_rows(values_only=True), kind) for sheet in sheets}


def _xls_sheets(raw: bytes) -> dict[str, Iterator[Line]]:
    with _reading(kind := "an Excel workbook without a password"):
        as_it_is = {"header": None, "dtype": object, "keep_default_na": False}
        file = pd.ExcelFile(io.BytesIO(raw), "xlrd", engine_kwargs={"logfile": io.StringIO()})
        book = file.parse(None, **as_it_is)
    return {name: _numbered(iter(sheet.to_numpy()), kind) for name, sheet in book.items()}


def _parquet(raw: bytes, wanted: Sequence[str]) -> Sheet:
    """Reads the wanted columns, and those that could be times. The others' cells are left empty."""
    import pyarrow.parquet

    pyarrow.array(pd.Series(dtype="period[M]"))  # which makes pandas register its type of period
    kind = "a Parquet file"
    with _reading(kind):
        file = pyarrow.parquet.ParquetFile(io.BytesIO(raw))
        fields, sizes = list(file.schema_arrow), collections.Counter[str]()
        for group in map(file.metadata.row_group, range(file.num_row_groups)):
            for chunk in map(group.column, range(group.num_columns)):
                sizes[chunk.path_in_schema] += chunk.total_uncompressed_size
    require_at_most(file.metadata.num_rows, "rows")
    require_at_most(file.metadata.num_columns, "columns")
    if not file.metadata.num_rows:
        raise ValueError("The file is empty. Save a table with a header and rows.")
    flat = [field.name for field in fields if not pyarrow.types.is_nested(field.type)]
    with _reading(kind):  # as a dictionary, a long text that is repeated is unpacked once
        file = pyarrow.parquet.ParquetFile(io.BytesIO(raw), read_dictionary=flat)
    named = {header.simplified(part) for name in wanted for part in (name, *name.split(","))}

    def is_needed(name: str) -> bool:
        if not wanted or header.simplified(name) in named:
            return True
        if name not in flat or sizes[name] > _LONGEST_TIME * file.metadata.num_rows + 1024:
            return False
        with _reading(kind):
            return len(str(next(file.iter_batches(1, columns=[name]))[0][0])) <= _LONGEST_TIME

    needed = [field.name for field in fields if is_needed(field.name)]
    size = sum(size for path, size in sizes.items() if {path, path.split(".")[0]} & {*needed})
    require_at_most(size, "bytes")
    index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])  # it is stored last
    order = sorted(file.schema_arrow.names, key=lambda name: name not in index)
    tables = (
        batch.to_pandas(ignore_metadata=True).astype(object).reindex(columns=order)
        for batch in file.iter_batches(1024, columns=needed)
    )
    rows = (row for table in tables for row in table.where(table.notna(), "").to_numpy())
    names = [re.sub(r"^(__index_level_\d+__|index)$", "", name) for name in order]
    return Sheet(names, _numbered(rows, kind))
