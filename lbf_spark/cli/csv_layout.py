"""Work out how a CSV file was saved, from its first bytes."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import islice

from lbf_spark.errors import LbfError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_DELIMITERS = ",;\t|"
_SNIFFED_ROWS = 200


@dataclass(frozen=True)
class CsvLayout:
    encoding: str
    delimiter: str
    text: str  # From the header on
    has_preamble: bool
    is_padded: bool

    @property
    def spark_can_read(self) -> bool:
        return self.encoding == "utf-8" and not self.has_preamble

    def records(self) -> list[str]:
        """Each row that isn't blank, as one string, quoted line breaks included."""
        lines = io.StringIO(self.text, newline="").readlines()
        reader, found, start = csv.reader(lines, delimiter=self.delimiter[0]), [], 0
        for row in reader:
            if any(cell.strip() for cell in row):
                found.append("".join(lines[start : reader.line_num]).rstrip("\r\n"))
            start = reader.line_num
        return found


def sniff(
    start: bytes, is_whole: bool, options: Mapping[str, str], key: str, flag: str
) -> CsvLayout:
    """`options` are the user's, in lower case. `key` is a column that the header should have."""
    csv.field_size_limit(1 << 30)
    encoding = _encoding(start, options, flag)
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(start, is_whole).lstrip("\ufeff")
    except UnicodeError as error:
        line = start.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise LbfError(
            f"Line {line} is not {encoding}, and a code page can't be told from its bytes: "
            f"name it, as in {flag} encoding=cp1252."
        ) from None
    lines = list(islice(io.StringIO(text, newline=""), _SNIFFED_ROWS))
    given = options.get("sep") or options.get("delimiter")
    declared = re.match(r"sep=(.)[\r\n]", text)  # Excel's hint
    choices = (
        [given.replace("\\t", "\t")] if given else [declared[1]] if declared else list(_DELIMITERS)
    )
    found = [(_header(lines, choice, key), choice) for choice in choices]
    (_, _, width, header_at), delimiter = max(found, key=lambda each: each[0][:3])
    if options.get("header", "true").lower() != "true":
        header_at = 0
    preamble = "".join(lines[:header_at])
    cells = lines[header_at].rstrip("\r\n").split(delimiter) if lines else []
    is_padded = width > 1 and all(cell.startswith(" ") for cell in cells[1:])
    return CsvLayout(encoding, delimiter, text[len(preamble) :], bool(preamble), is_padded)


def _encoding(start: bytes, options: Mapping[str, str], flag: str) -> str:
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    if given := options.get("encoding") or options.get("charset"):
        try:
            return codecs.lookup(given).name
        except LookupError:
            raise LbfError(f"The encoding {given!r} is unknown: correct it in {flag}.") from None
    even, odd = start[0:400:2], start[1:400:2]
    if odd.count(0) > len(odd) / 2:
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 else "utf-8"


def loose(name: str) -> str:
    """A column's name, whatever its case, spaces and underscores."""
    return re.sub(r"[\s_-]+", "", name).casefold()


def _header(lines: list[str], delimiter: str, key: str) -> tuple[bool, bool, int, int]:
    """Whether the key was seen and the rows are even; the columns; and the header's line."""
    reader = csv.reader(lines, delimiter=delimiter[0], skipinitialspace=True)
    rows, start = [], 0
    for row in reader:
        if any(cell.strip() for cell in row):
            rows.append((start, row))
        start = reader.line_num
    if not rows:
        return False, False, 0, 0
    width, agreeing = Counter(len(row) for _, row in reversed(rows)).most_common(1)[0]
    is_even = agreeing >= 0.8 * len(rows)
    named = [(at, row) for at, row in rows if loose(key) in map(loose, row)]
    full = [(at, row) for at, row in rows if len(row) == width and all(row[:2])]
    at, row = next((each for each in named if len(each[1]) >= width), (named or full or rows)[0])
    return bool(named), is_even, len(row), at
