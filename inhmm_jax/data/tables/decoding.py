"""From the bytes of a text file to its text."""

import codecs
import collections
import re
from collections.abc import Sequence

import charset_normalizer

from inhmm_jax.data.tables.messages import note, option

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The commonest first: a table has too few letters for statistics alone to tell these apart.
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850"),
)
_SAMPLE = 2**16
_CONTROLS = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")


def decode(raw: bytes, encoding: str | None, names: Sequence[str]) -> str:
    """`names` are expected in the header, which can settle a legacy code page."""
    chosen = encoding or _unicode_form(raw)
    if chosen is None and _is_mostly_utf8(raw):
        note("The file is UTF-8 but for a few stray bytes, each of which was read as \ufffd.")
        raw, chosen = raw.decode("utf-8", "replace").encode(), "utf-8"
    try:
        text = raw.decode(chosen or "latin-1")
    except LookupError:
        raise ValueError(f"There is no encoding {chosen!r}. Try utf-8 or cp1252.") from None
    except UnicodeError:
        raise ValueError(
            f"The file is not {chosen} text. If it is a table, name its encoding with "
            f"{option('encoding', 'cp1252')}."
        ) from None
    if 50 * len(_CONTROLS.findall(text, 0, _SAMPLE)) > min(len(text), _SAMPLE):
        raise ValueError(
            "The file is binary, not a table. Save it as CSV, TSV, Excel or Parquet, or gzip a CSV."
        )
    if chosen is None:
        chosen = _code_page(raw, names)
        note(
            f"The file is not Unicode, and was read as {chosen}. If names look wrong, pass "
            f"{option('encoding', 'NAME')}."
        )
        text = raw.decode(chosen)
    return text.lstrip("\ufeff").rstrip("\x1a")


def _unicode_form(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    even, odd = raw[:_SAMPLE:2].count(0), raw[1:_SAMPLE:2].count(0)
    if max(even, odd) > min(len(raw), _SAMPLE) / 4 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8" if _decodes(raw, "utf-8") else None


def _is_mostly_utf8(raw: bytes) -> bool:
    """A legacy code page seldom spells valid UTF-8, however often a stray byte is repeated."""
    runs = collections.Counter(re.findall(rb"[\x80-\xff]+", raw[: 256 * _SAMPLE]))
    valid = [count for run, count in runs.items() if _decodes(run, "utf-8")]
    return bool(valid) and (2 * len(valid) >= len(runs) or 2 * sum(valid) >= runs.total())


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeError:
        return False
    return True


def _code_page(raw: bytes, names: Sequence[str]) -> str:
    possible = [page for page in _CODE_PAGES if _decodes(raw, page)]
    if telling := [name.strip().casefold() for name in names if not name.isascii()]:
        for page in possible:
            head = raw[:_SAMPLE].decode(page, "ignore").casefold()
            if all(name in head for name in telling):
                return page
    lines = dict.fromkeys(line for line in raw[: 16 * _SAMPLE].splitlines() if not line.isascii())
    words = b"\n".join(lines)[:_SAMPLE]
    # Western text has an accent here and there, where other scripts have runs of high bytes.
    if not re.search(rb"[\x80-\xff]{3}", words):
        return possible[0]
    best = charset_normalizer.from_bytes(words, cp_isolation=possible).best()
    return possible[0] if best is None else best.encoding
