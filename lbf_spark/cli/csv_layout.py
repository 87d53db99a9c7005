"""Work out a CSV file's delimiter, and where its header is, from its first lines."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import takewhile
from typing import NamedTuple

_DELIMITERS = ",;\t|"
SNIFFED_LINES = 200
_NUMBER_OR_DATE = re.compile(r"[-+]?[.,]?\d[-+\d.,:/ eETZ]*")
_MISSING = re.compile(r"(?i)|-|\?|#?n/?a|nan|null|none|unknown|\\n")


@dataclass(frozen=True)
class CsvLayout:
    delimiter: str
    header_at: int  # The lines above it are a title.
    is_padded: bool
    is_sure: bool  # If not, a row could be lost as the header, or a title be counted as a row.


class _Row(NamedTuple):
    at: int
    end: int  # The line after it
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith(("#", "//", "```"))

    def is_title(self, width: int) -> bool:
        """A spreadsheet pads a title with empty cells."""
        is_padded = width > 1 and not any(self.cells[1:])
        return self.is_comment or len(self.cells) != width or is_padded


def sniff(lines: list[str], options: Mapping[str, str], key: str) -> CsvLayout:
    """`options` are the user's, in lower case. `key`, unless empty, is a column of the header."""
    given = options.get("sep") or options.get("delimiter")
    declared = re.match(r"sep=(.)[\r\n]", "".join(lines[:1]))  # Excel's hint
    choices = (
        [given.replace("\\t", "\t")] if given else [declared[1]] if declared else list(_DELIMITERS)
    )
    ignored = ("sep=" if declared else "\n", options.get("comment") or "\n")
    kept = ["\n" if line.startswith(ignored) else line for line in lines]
    splits = {choice: _rows(kept, choice) for choice in choices}
    delimiter = max(choices, key=lambda choice: _fitness(splits[choice], key))
    rows = splits[delimiter]
    if not rows or options.get("header", "true").lower() != "true":
        header, is_sure = _Row(0, 0, rows[0].cells if rows else []), True
    elif named := _naming(rows, key):
        header, is_sure = named, True
    elif "header" in options:
        header, is_sure = rows[0], True
    else:
        header, is_sure = _header(rows)
    cells = lines[header.at].rstrip("\r\n").split(delimiter) if lines else []
    is_padded = len(header.cells) > 1 and all(cell.startswith(" ") for cell in cells[1:])
    # Where a key is wanted and was not seen, the error about that says more.
    return CsvLayout(delimiter, header.at, is_padded, is_sure or bool(key))


def loose(name: str) -> str:
    """A column's name, whatever its case, spaces and underscores."""
    return re.sub(r"[\s_-]+", "", name).casefold()


def _rows(lines: list[str], delimiter: str) -> list[_Row]:
    single = (line.replace(delimiter, delimiter[0]) for line in lines)
    reader = csv.reader(single, delimiter=delimiter[0], skipinitialspace=True)
    rows, start = [], 0
    for cells in reader:
        if any(map(str.strip, cells)):
            rows.append(_Row(start, reader.line_num, [cell.strip() for cell in cells]))
        start = reader.line_num
    return rows


def _body(rows: list[_Row]) -> tuple[int, int]:
    """The table's width, and how many more rows have it than lack it, once the table begins."""
    widths = [len(row.cells) for row in rows if not row.is_comment]
    if not (several := [width for width in reversed(widths) if width > 1]):
        return 1, 0
    width, count = Counter(several).most_common(1)[0]
    return width, 2 * count - len(widths[widths.index(width) :])


def _fitness(rows: list[_Row], key: str) -> tuple[bool, int, int]:
    width, lead = _body(rows)
    if rows and len(rows[0].cells) == width > 1:  # A ragged table is refused, not read as text.
        lead = max(lead, 1)
    named = _naming(rows, key)
    is_one_column = named and len(named.cells) == 1 < width
    return bool(named), -1 if is_one_column else lead, width if lead > 0 else -width


def _naming(rows: list[_Row], key: str) -> _Row | None:
    named = [row for row in rows if key and loose(key) in map(loose, filter(None, row.cells))]
    width = _body(rows)[0]
    return next((row for row in named if len(row.cells) >= width), named[0] if named else None)


def _header(rows: list[_Row]) -> tuple[_Row, bool]:
    """With no column's name to go by, a line is skipped only on evidence that it is a title."""
    width = _body(rows)[0]
    if len(rows) == 1 or 1 in _words_above_numbers(rows, width):
        return rows[0], True
    at = next((at for at, row in enumerate(rows) if not row.is_title(width)), 0)
    header, words = rows[at], _words_above_numbers(rows[at:], width)
    if words:  # Two or more lines of words could each be the header.
        return header, 1 in words
    if any(map(_NUMBER_OR_DATE.fullmatch, header.cells if at else header.cells[:1])):
        return header, False
    if not at:  # A title can have as many cells as the table.
        return header, not header.is_comment and rows[1].at == header.end
    above = rows[at - 1]
    is_apart = above.end < header.at or (above.is_comment and len(above.cells) != width)
    return header, is_apart and all(header.cells[1:])


def _words_above_numbers(rows: list[_Row], width: int) -> set[int]:
    """For each column that has words and then only numbers or dates, how many words."""
    if len(rows[0].cells) != width:
        return set()
    counts = set()
    for name, *cells in zip(*(row.cells for row in rows if len(row.cells) == width), strict=True):
        known = [cell for cell in cells if not _MISSING.fullmatch(cell)]
        words = list(takewhile(lambda cell: not re.search(r"\d", cell), known))
        numbers = known[len(words) :]
        is_named = name and not _NUMBER_OR_DATE.fullmatch(name)
        if is_named and numbers and all(map(_NUMBER_OR_DATE.fullmatch, numbers)):
            counts.add(1 + len(words))
    return counts
