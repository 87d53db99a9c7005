"""Split CSV and JSON files into records, and refuse any that Spark would misread."""

from __future__ import annotations

import csv
import json
import re
from collections.abc import Iterator, Mapping
from itertools import chain, islice
from typing import Any, NamedTuple

from lbf_spark.cli.csv_layout import SNIFFED_LINES, CsvLayout, sniff
from lbf_spark.cli.text_files import TextFile
from lbf_spark.errors import LbfError

_SPACE = re.compile(r"[\s,]*")


class TextRecord(NamedTuple):
    line: int
    text: str  # As saved, with no line ending
    values: Any


class CsvRecords:
    """Reads one table's files, which must agree. `needs_tidying` is known once all are read."""

    def __init__(self, options: Mapping[str, str], key: str) -> None:
        csv.field_size_limit(1 << 30)
        self._options, self._key = options, key
        self._has_header = options.get("header", "true").lower() == "true"
        self._is_lenient = options.get("mode", "failfast").lower() != "failfast"
        self._first: tuple[str, CsvLayout, list[str]] | None = None
        self._is_irregular = self._has_breaks = self._has_returns = False

    @property
    def needs_tidying(self) -> bool:
        # Where cells hold line breaks, Spark guesses at line endings and rewrites those in cells.
        return self._is_irregular or (self._has_breaks and self._has_returns)

    def spark_options(self) -> dict[str, Any]:
        if self._first is None:
            raise LbfError("It is empty; a CSV file needs at least a header.")
        layout = self._first[1]
        # Every column stays text unless asked, so that an id keeps its leading zeros. With Spark's
        # own mark for NULL, a quoted empty cell would be one.
        options = {"header": True, "escape": '"', "nullvalue": "\0null\0"}
        options |= {"ignoreleadingwhitespace": layout.is_padded, **self._options}
        options.pop("delimiter", None)
        lines = {"multiline": True, "linesep": "\n"} if self._has_breaks else {"multiline": False}
        return options | lines | {"sep": layout.delimiter}

    def read(self, file: TextFile) -> Iterator[TextRecord]:
        lines = file.lines()
        start = list(islice(lines, SNIFFED_LINES))
        layout = sniff(start, self._options, self._key)
        if not layout.is_sure:
            raise file.fault(
                layout.header_at + 1,
                "may be a title, the header or a row: make the header the first line, with no "
                f"empty line below it. If it is, pass {file.option_flag}header=true.",
            )
        self._is_irregular |= layout.header_at > 0
        header = None
        for record in self._split(file, chain(start[layout.header_at :], lines), layout):
            if header is None:
                header = [cell.strip() for cell in record.values]
                self._require_alike(file, record.line, layout, header)
            elif len(record.values) != len(header) and not self._is_lenient:
                extra = len(record.values) > len(header)
                place = (
                    f"after column {header[-1]!r}"
                    if extra
                    else f"at column {header[len(record.values)]!r}"
                )
                raise file.fault(
                    record.line,
                    f"has {len(record.values)} cells and the header {len(header)}, {place}: add or "
                    f"remove a {layout.delimiter!r}, or quote the cell that holds one.",
                )
            yield record

    def _require_alike(
        self, file: TextFile, line: int, layout: CsvLayout, header: list[str]
    ) -> None:
        name, first_layout, first = self._first = self._first or (file.name, layout, header)
        is_same = header == first if self._has_header else len(header) == len(first)
        if not is_same or (len(first) > 1 and layout.delimiter != first_layout.delimiter):
            raise file.fault(
                line, f"has other columns or another delimiter than {name}: save them alike."
            )

    def _split(
        self, file: TextFile, lines: Iterator[str], layout: CsvLayout
    ) -> Iterator[TextRecord]:
        taken: list[str] = []
        comment, quote = self._options.get("comment"), self._options.get("quote", '"')
        escape, number = self._options.get("escape", quote), layout.header_at + 1

        def feed() -> Iterator[str]:
            for line in lines:
                taken.append(line)
                is_comment = comment and len(taken) == 1 and line.startswith(comment)
                yield "" if is_comment else line.replace(layout.delimiter, layout.delimiter[0])

        reader = csv.reader(
            feed(),
            delimiter=layout.delimiter[0],
            quotechar=quote or None,
            quoting=csv.QUOTE_MINIMAL if quote else csv.QUOTE_NONE,
            escapechar=None if escape == quote else escape or None,
            skipinitialspace=layout.is_padded,
            strict=not self._is_lenient,
        )
        try:
            for cells in reader:
                text = "".join(taken)
                self._has_returns |= "\r" in text
                if any(map(str.strip, cells)) or (len(cells) == 1 and quote and quote in text):
                    self._has_breaks |= len(taken) > 1
                    yield TextRecord(number, text.rstrip("\r\n"), cells)
                else:
                    self._is_irregular |= bool(cells)
                number += len(taken)
                taken.clear()
        except csv.Error:
            raise file.fault(
                number,
                "opens a quote that doesn't end its cell: close it, and double any inside.",
            ) from None


class JsonRecords:
    """JSON lines, or documents that span or share lines."""

    def __init__(self, options: Mapping[str, str], _: str) -> None:
        self._options = options
        self._is_lenient = options.get("mode", "failfast").lower() != "failfast" or any(
            name.startswith("allow") for name in options
        )
        self.needs_tidying = False

    def spark_options(self) -> dict[str, Any]:
        return {**self._options, **({} if self._is_lenient else {"multiline": False})}

    def read(self, file: TextFile) -> Iterator[TextRecord]:
        lines = file.lines()
        for number, line in enumerate(lines, 1):
            if self._is_lenient:  # Only Spark knows this dialect.
                yield TextRecord(number, line.rstrip("\r\n"), None)
            elif line.strip():
                try:
                    yield self._record(file, number, line.strip(), json.loads(line))
                except json.JSONDecodeError:
                    self.needs_tidying = True
                    yield from self._documents(file, number, line + "".join(lines))

    def _documents(self, file: TextFile, number: int, text: str) -> Iterator[TextRecord]:
        decoder, end, counted, first = json.JSONDecoder(), 0, 0, number
        while (start := _SPACE.match(text, end).end()) < len(text):  # type: ignore[union-attr]
            number, counted = number + text.count("\n", counted, start), start
            try:
                values, end = decoder.raw_decode(text, start)
            except json.JSONDecodeError as error:
                raise file.fault(
                    first + error.lineno - 1,
                    f"is not JSON at column {error.colno} ({error.msg}): correct it, or the "
                    f"record that starts on line {number}.",
                ) from None
            yield self._record(file, number, re.sub(r"[\r\n]", " ", text[start:end]), values)

    @staticmethod
    def _record(file: TextFile, number: int, text: str, values: Any) -> TextRecord:
        objects = values if isinstance(values, list) else [values]
        if not all(isinstance(each, dict) for each in objects):
            raise file.fault(number, "holds no JSON object: give each row as {...}.")
        return TextRecord(number, text, [value for each in objects for value in each.values()])
