"""Keys that a text file left as text: compare them exactly, and notice other spellings."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

import lbf_spark as lbf
from lbf_spark.built.joining.sides import prunable_sides
from lbf_spark.cli import flags
from lbf_spark.cli.inputs import Source
from lbf_spark.errors import LbfError
from lbf_spark.filter.keys.encoding import decimal_shape
from lbf_spark.spark.frames import columns

_SAMPLE_ROWS = 20_000
_DATE = r"\d{4}-\d\d?-\d\d?"


def parsed(source: Source, frame: DataFrame, name: str, wanted: str) -> Column | None:
    """A text column as the other side's type. Spark would compare as doubles, or drop bad dates."""
    if not source.is_text or columns.find(frame, name, source.path).type != "string":
        return None
    column, text = frame[columns.quoted(name)], f"trim({columns.quoted(name)})"
    trimmed, shape = F.expr(text), decimal_shape(wanted)
    if shape or wanted in columns.INTEGER_DIGITS:
        scale, example = shape[1] if shape else 0, "a number such as 101"
        is_valid = trimmed.rlike(r"^[+-]?(\d+\.?\d*|\.\d+)$")
        # A number with more decimals than the other side has is valid, and matches nothing.
        fits = ~trimmed.rlike(rf"\.\d{{{scale}}}\d*[1-9]")
        number = f"try_cast({text} AS decimal(38,{scale}))"
        value = F.when(fits, F.expr(f"try_cast({number} AS {wanted if shape else 'bigint'})"))
    elif wanted == "date" or wanted.startswith("timestamp"):
        value, example = F.expr(f"try_cast({text} AS {wanted})"), "a date such as 2024-03-04"
        pattern = (
            rf"^{_DATE}([ T]00:00(:00(\.0*)?)?)?$" if wanted == "date" else rf"^{_DATE}\b|^{_DATE}T"
        )
        is_valid = trimmed.rlike(pattern) & value.isNotNull()
    elif wanted in ("double", "float", "boolean"):
        value, example = F.expr(f"try_cast({text} AS {wanted})"), f"a {wanted}"
        is_valid = value.isNotNull()
    else:
        return None
    for (bad,) in frame.where((trimmed != "") & ~is_valid).select(column).take(1):
        raise LbfError(
            f"{source.place_of(bad)} has {bad!r} in column {name!r}, which is joined to {wanted}: "
            f"write it as {example}, or remove that row."
        )
    return value


def types(frame: DataFrame, names: list[str]) -> list[str]:
    return [columns.find(frame, name, "The table").type for name in names]


def typed(source: Source, frame: DataFrame, names: list[str], wanted: list[str]) -> DataFrame:
    for name, kind in zip(names, wanted, strict=True):
        if (value := parsed(source, frame, name, kind)) is not None:
            frame = frame.withColumn(name, value)
    return frame


def for_filter(
    spark: SparkSession, source: Source, on: list[str] | None, held: lbf.Filter
) -> tuple[DataFrame, list[str]]:
    """A table whose key columns have the filter's types, and their names."""
    names = flags.names(on) if on else list(held.key_types)
    if held.report.features or len(names) != len(held.key_types):
        raise LbfError(
            f"This needs a filter with no features, and its {len(held.key_types)} key column(s)."
        )
    frame = source.read(spark, names)
    return typed(source, frame, names, list(held.key_types.values())), names


class JoinKeys:
    """Both sides, probe first, with a parsed copy of each text key that meets another type."""

    def __init__(
        self, sources: Sequence[Source], frames: Sequence[DataFrame], names: Sequence[list[str]]
    ) -> None:
        self._given, self._names = frames, names
        self._is_text = any(source.is_text for source in sources)
        self.frames, compared = list(frames), [list(each) for each in names]
        for side, other in ((0, 1), (1, 0)):
            for at, kind in enumerate(types(frames[other], names[other])):
                value = parsed(sources[side], frames[side], names[side][at], kind)
                if value is not None:
                    compared[side][at] = f"lbf_key_{side}_{at}"
                    self.frames[side] = self.frames[side].withColumn(compared[side][at], value)
        self.on = compared[0] if compared[0] == compared[1] else dict(zip(*compared, strict=True))

    def restored(self, joined: DataFrame, how: str) -> DataFrame:
        """With the columns that a join on the keys as they were given has."""
        if isinstance(self.on, list):
            return joined
        left, right = (
            {name: F.col(f"{side}_{at}") for at, name in enumerate(frame.columns)}
            for side, frame in enumerate(self._given)
        )
        places = [
            f"{side}_{at}"
            for side, frame in enumerate(self.frames)
            for at in range(len(frame.columns))
        ]
        has_right = len(joined.columns) == len(places)
        shared = {}
        for name in self._names[0] if self._names[0] == self._names[1] else []:
            ours, theirs = left.pop(name), right.pop(name)
            if not prunable_sides(how):  # A full join, where either can be missing
                ours = F.coalesce(ours.cast("string"), theirs.cast("string"))
            shared[name] = theirs if prunable_sides(how) == ("left",) else ours
        kept = [*shared.items(), *left.items(), *(right.items() if has_right else ())]
        return joined.toDF(*places[: len(joined.columns)]).select(
            [c.alias(name) for name, c in kept]
        )

    def spelling_warnings(self) -> list[str]:
        pairs = zip(*self._names, strict=True) if self._is_text else ()
        found = (_spelling_warning(self._given[0], a, self._given[1], b) for a, b in pairs)
        return list(filter(None, found))


def _spelling_warning(probe: DataFrame, probe_key: str, build: DataFrame, key: str) -> str:
    """Judged on the first rows of each side."""
    if types(probe, [probe_key]) + types(build, [key]) != ["string"] * 2:
        return ""
    ours, theirs = (
        {row[0] for row in frame.select(frame[columns.quoted(name)]).dropna().take(_SAMPLE_ROWS)}
        for frame, name in ((probe, probe_key), (build, key))
    )
    if not ours or not theirs:
        return ""
    by_meaning = {_meaning(value): value for value in sorted(theirs)}
    pairs = [(value, by_meaning.get(_meaning(value))) for value in sorted(ours - theirs)]
    pair = next(
        ((a, b) for a, b in pairs if b and (_shape(a) != _shape(b) or not re.match(_DATE, a))), None
    )
    if not pair and not {*map(_shape, ours)} & {*map(_shape, theirs)}:
        pair = min(ours), min(theirs)
    if not pair:
        return ""
    return (
        f"Column {probe_key!r} is spelt {pair[0]!a} in the probe and {pair[1]!a} on the "
        "build side. Text matches only if it is equal: spell them alike."
    )


def _shape(text: str) -> str:
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "9", text))


def _meaning(text: str) -> object:
    text = " ".join(unicodedata.normalize("NFKC", text).casefold().split())
    if re.fullmatch(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}", text):
        return tuple(sorted(map(int, re.findall(r"\d+", text))))
    number = re.fullmatch(r"\+?0*(\d+)(\.0*)?", text)
    return number[1] if number else text
