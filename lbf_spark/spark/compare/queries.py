"""What `compare` is given, as named functions that each make one DataFrame."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from pyspark.errors import ParseException
from pyspark.sql import DataFrame, SparkSession

from lbf_spark.errors import LbfError
from lbf_spark.spark import session

Query = str | Callable[[], DataFrame] | DataFrame

_TOKEN = re.compile(
    r"""(?P<comment>--[^\r\n]*|/\*)|(?P<space>\s+)|(?P<end>;)
    |(?<!\w)[rR]('[^']*'|"[^"]*")|'(\\.|[^'\\])*'|"(\\.|[^"\\])*"|`[^`]*`|.""",
    re.VERBOSE | re.DOTALL,
)
_COMMENT_MARK = re.compile(r"/\*(?!\+)|\*/")


class NotAQuery(LbfError):
    """A statement that `compare` won't run."""


@dataclass(frozen=True)
class Named:
    name: str
    text: str  # Empty unless it is SQL
    make: Callable[[], DataFrame]


def named(spark: SparkSession, queries: Query | Mapping[str, Query]) -> list[Named]:
    found = []
    for name, query in (queries if isinstance(queries, Mapping) else {"query": queries}).items():
        if isinstance(query, str):
            texts = list(statements(query.removeprefix("\ufeff")))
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
    start, at, has_code = 0, 0, False
    while token := _TOKEN.match(script, at):
        at = _comment_end(script, token.end()) if token[0] == "/*" else token.end()
        if token["end"]:
            if has_code:
                yield script[start : token.start()].strip()
            start, has_code = at, False
        elif not (token["comment"] or token["space"]):
            has_code = True
    if has_code:
        yield script[start:].strip()


def _comment_end(script: str, at: int) -> int:
    depth = 1
    for mark in _COMMENT_MARK.finditer(script, at):
        depth += -1 if mark[0] == "*/" else 1
        if not depth:
            return mark.end()
    return len(script)


def _only_reading(spark: SparkSession, text: str) -> Callable[[], DataFrame]:
    """Spark's grammar allows nothing but a query between these brackets."""

    def make() -> DataFrame:
        try:
            frame = spark.sql(f"({text}\n)")
            frame.schema  # noqa: B018  Connect parses only now.
        except ParseException as error:
            raise NotAQuery(
                f"It is not a query ({session.gist(error)}). Statements that write or set "
                "something are never run: compare their SELECT."
            ) from None
        return frame

    return make


def _checked(query: Callable[[], DataFrame] | DataFrame) -> Callable[[], DataFrame]:
    def make() -> DataFrame:
        frame = query() if callable(query) else query
        session.require_frame(frame, "The function's result")
        return frame

    return make
