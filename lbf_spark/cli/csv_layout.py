"""Work out a CSV file's delimiter, and where its header is, from its first lines."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

_DELIMITERS = ",;\t|"
SNIFFED_LINES = 200


@dataclass(frozen=True)
class CsvLayout:
    delimiter: str
    header_at: int  # The lines above it are a title.
    is_padded: bool


def sniff(lines: list[str], options: Mapping[str, str], key: str) -> CsvLayout:
    """`options` are the user's, in lower case. `key` is a column that the header should have."""
    given = options.get("sep") or options.get("delimiter")
    declared = re.match(r"sep=(.)[\r\n]", "".join(lines[:1]))  # Excel's hint
    choices = (
        [given.replace("\\t", "\t")] if given else [declared[1]] if declared else list(_DELIMITERS)
    )
    found = [(_header(lines, choice, key), choice) for choice in choices]
    (_, _, width, header_at), delimiter = max(found, key=lambda each: each[0][:3])
    if options.get("header", "true").lower() != "true":
        header_at = 0
    cells = lines[header_at].rstrip("\r\n").split(delimiter) if lines else []
    is_padded = width > 1 and all(cell.startswith(" ") for cell in cells[1:])
    return CsvLayout(delimiter, header_at, is_padded)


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
