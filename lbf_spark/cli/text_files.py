"""Decode a text file, whole and strictly, however it was compressed or encoded."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lbf_spark.errors import LbfError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_COMPRESSIONS: dict[str, tuple[bytes, Any]] = {
    ".gz": (rb"\x1f\x8b", gzip.open),
    ".bz2": (rb"BZh\d(1AY&SY|\x17rE)", bz2.open),
}
# Stands for bytes that don't decode, so that their line can be named. Valid text never has it.
_UNDECODED = "\udfff"
codecs.register_error("lbf-mark", lambda error: (_UNDECODED, error.end))


class TextFile:
    """The user knows the file as `name`, and its bytes are at `copy`.

    `option_flag` is what the user types before an option such as `encoding=cp1252`.
    """

    def __init__(self, name: str, copy: Path, encoding: str | None, option_flag: str) -> None:
        self.name, self._copy, self.option_flag = name, copy, option_flag
        with copy.open("rb") as file:
            start = file.read(16)
        found = [each for each in _COMPRESSIONS.items() if re.match(each[1][0], start)]
        self._open: Any
        suffix, self._open = (found[0][0], found[0][1][1]) if found else ("", open)
        self._given = encoding
        self.encoding = "utf-8"
        # Spark goes by a file's extension, in lower case.
        self._is_named_rightly = suffix == "".join(s for s in _COMPRESSIONS if name.endswith(s))

    @property
    def spark_can_decode(self) -> bool:
        return self._is_named_rightly and self.encoding == "utf-8"

    def fault(self, line: int, text: str) -> LbfError:
        return LbfError(f"{self.name}: Line {line} {text}")

    def lines(self) -> Iterator[str]:
        try:
            with self._open(self._copy, "rb") as file:
                self.encoding = self._detect(file.peek(400)[:400])
                text = io.TextIOWrapper(file, self.encoding, "lbf-mark", newline="")
                for number, line in enumerate(text, 1):
                    if _UNDECODED in line:
                        raise self.fault(
                            number,
                            f"is not {self.encoding}, and a code page can't be told from its "
                            f"bytes: name it, as in {self.option_flag}encoding=cp1252.",
                        )
                    yield line.removeprefix("\ufeff") if number == 1 else line
        except (OSError, EOFError, zlib.error) as error:
            raise LbfError(f"{self.name} can't be read ({error}): copy it again.") from None

    def _detect(self, start: bytes) -> str:
        for mark, name in _MARKS.items():
            if start.startswith(mark):
                return name
        even, odd = start[0::2], start[1::2]
        if odd.count(0) > len(odd) / 2:
            return "utf-16-le"
        if even.count(0) > len(even) / 2:
            return "utf-16-be"
        try:
            name = codecs.lookup(self._given or "utf-8").name
        except LookupError:
            raise LbfError(
                f"The encoding {self._given!r} is unknown: give one such as "
                f"{self.option_flag}encoding=cp1252."
            ) from None
        return "utf-8" if name == "utf-8-sig" or self._is_surely_utf8(name) else name

    def _is_surely_utf8(self, given: str) -> bool:
        """A folder may mix a code page with UTF-8, whose accents would then be garbled."""
        if not given.startswith(("cp125", "iso8859", "mac")):
            return False
        decoder = codecs.getincrementaldecoder("utf-8")()
        with self._open(self._copy, "rb") as file:
            try:
                while chunk := file.read(1 << 20):
                    decoder.decode(chunk)
                decoder.decode(b"", True)
            except UnicodeError:
                return False
        return True
