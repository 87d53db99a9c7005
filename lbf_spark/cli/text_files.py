"""A text file's lines."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import webencodings

from lbf_spark.errors import LbfError

_COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2"}
_AFTER_A_LINE = re.compile(r"(?<=\n)|(?<=\r)(?=[^\n])")


class TextFile:
    """The user knows the file as `name`, and its bytes are at `copy`.

    `option_flag` is what the user types before an option such as `encoding=cp1252`.
    """

    def __init__(self, name: str, copy: Path, encoding: str | None, option_flag: str) -> None:
        self.name, self._copy, self.option_flag = name, copy, option_flag
        self._suffix = Path(name).suffix
        try:
            codec = codecs.lookup(encoding or "utf-8")
        except LookupError:
            raise LbfError(
                f"The encoding {encoding!r} is unknown: give one such as "
                f"{option_flag}encoding=cp1252."
            ) from None
        self._encoding = webencodings.Encoding(codec.name, codec)

    @property
    def spark_can_decode(self) -> bool:
        """Known once it is read, since a byte-order mark overrides the encoding that was given."""
        # Spark knows a compressed file only by a suffix in lower case.
        return self._encoding.name == "utf-8" and self._suffix == self._suffix.lower()

    def fault(self, line: int, text: str) -> LbfError:
        return LbfError(f"{self.name}: Line {line} {text}")

    def lines(self) -> Iterator[str]:
        number, rest = 1, ""
        try:
            with pa.input_stream(self._copy, _COMPRESSIONS.get(self._suffix.lower())) as file:
                chunks = io.BufferedReader(file)
                pieces, self._encoding = webencodings.iter_decode(chunks, self._encoding, "strict")
                for piece in pieces:
                    *whole, rest = _AFTER_A_LINE.split(rest + piece)
                    number += len(whole)
                    yield from whole
        except UnicodeError:
            raise self.fault(
                number,
                f"is not {self._encoding.name}: name its encoding, as in "
                f"{self.option_flag}encoding=cp1252.",
            ) from None
        except OSError as error:
            raise LbfError(f"{self.name} can't be read ({error}): copy it again.") from None
        yield from filter(None, [rest])
