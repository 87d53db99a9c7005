"""What `compare` is given, as named functions that each make one DataFrame."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from pyspark.errors import ParseException
from pyspark.sql import DataFrame, SparkSession

from lbf_spark.errors import LbfError
from lbf_spark.plugin.explaining import NotAQuery
from lbf_spark.spark import session

Query = str | Callable[[], DataFrame] | DataFrame

_TOKEN = re.compile(
    r"""(?P<comment>--[^\r\n]*|/\*)|(?P<space>[\s\ufeff]+)|(?P<end>;)
    |(?<!\w)[rR]('[^']*'|"[^"]*")|'(\\.|[^'\\])*'|"(\\.|[^"\\])*"|`[^`]*`|.""",
    re.VERBOSE | re.DOTALL,
)
_COMMENT_MARK = re.compile(r"/\*(?!\+)|\*/")


class NotOneQuery(NotAQuery):
    """Another statement, or text that is none."""


@dataclass(frozen=True)
class Named:
    name: str
    text: str  # Empty unless it is SQL
    make: Callable[[], DataFrame]


def named(spark: SparkSession, queries: Query | Mapping[str, Query]) -> list[Named]:
    found = []
    for name, query in (queries if isinstance(queries, Mapping) else {"query": queries}).items():
        if isinstance(query, str):
            texts = list(statements(query))
            for number, text in enumerate(texts, 1):
                label = f"{name} #{number}" if len(texts) > 1 else str(name)
                found.append(Named(label, text, _only_reading(spark, text)))
        elif callable(query) or hasattr(query, "sparkSession"):
            found.append(Named(str(name), "", _checked(query)))
        else:
            kind = type(query).__name__
            raise LbfError(f"A query is SQL text or a function that makes a DataFrame, not {kind}.")
    if not found:
        raise LbfError("There is no query to compare: give at least one SELECT.")
    return found


def statements(script: str) -> Iterator[str]:
    """Split at each `;` outside quotes and comments, by Spark's rules for both."""
    start, has_code = 0, False
    for kind, at in _tokens(script):
        if kind == "end":
            if has_code:
                yield _trimmed(script[start:at])
            start, has_code = at + 1, False
        elif kind not in ("comment", "space"):
            has_code = True
    if has_code:
        yield _trimmed(script[start:])


def _trimmed(text: str) -> str:
    """Files that were joined into one keep their byte-order marks."""
    return text.strip().lstrip("\ufeff").strip()


def _tokens(script: str) -> Iterator[tuple[str | None, int]]:
    """Each token's kind and start. A comment that never ends is "unclosed"."""
    at = 0
    while token := _TOKEN.match(script, at):
        at, depth = token.end(), int(token[0] == "/*")
        while depth and (mark := _COMMENT_MARK.search(script, at)):
            at, depth = mark.end(), depth + (-1 if mark[0] == "*/" else 1)
        if depth:
            yield "unclosed", token.start()
            return
        yield token.lastgroup, token.start()


def _only_reading(spark: SparkSession, text: str) -> Callable[[], DataFrame]:
    """Spark's grammar allows nothing but a query between these brackets."""
    unclosed = [text[at:] for kind, at in _tokens(text) if kind == "unclosed"]

    def make() -> DataFrame:
        if unclosed:
            raise NotAQuery(
                f"The comment {unclosed[0].splitlines()[0][:60]!r} never ends, so nothing after it "
                "was run: close it with */. In Spark each /* inside a comment needs a */ too."
            )
        try:
            # Two line ends, since a backslash carries a -- comment over one.
            frame = spark.sql(f"({text}\n\n)")
            frame.schema  # noqa: B018  Connect parses only now.
        except ParseException as error:
            raise NotOneQuery(
                f"It is not one query ({session.gist(error)}): check its syntax, and that a "
                "semicolon ends it. Statements that write or set something are never run: "
                "compare their SELECT."
            ) from None
        return frame

    return make


def _checked(query: Callable[[], DataFrame] | DataFrame) -> Callable[[], DataFrame]:
    def make() -> DataFrame:
        frame = query() if callable(query) else query
        session.require_frame(frame, "The function's result")
        return frame

    return make
