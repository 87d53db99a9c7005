"""Random tables of files, and a join to each that must give the plain join's rows.

A seed decides everything: the key's type and values, each file's writer and options, the reader's
settings and the join. LBF_TEST_TABLES=FIRST:LAST chooses the seeds, LAST left out.
"""

import os
import random
from collections import Counter
from dataclasses import dataclass
from decimal import Context, Decimal
from urllib.parse import quote

import duckdb
import pyarrow as pa
import pyarrow.orc as orc
import pyarrow.parquet as pq
from pyspark.sql import functions as F

import lbf_spark as lbf

SPLIT_BYTES = "spark.sql.files.maxPartitionBytes"
DAY = 86_400_000_000
# Spark 3.5 raises an error for an old date unless it is told which calendar to use.
CALENDARS = {
    f"spark.sql.parquet.{kind}RebaseModeIn{way}": "CORRECTED"
    for kind in ("datetime", "int96")
    for way in ("Read", "Write")
}


def seeds(default):
    return range(*map(int, os.environ.get("LBF_TEST_TABLES", default).split(":")))


@dataclass(frozen=True)
class Kind:
    """A key's type. Its values are whole numbers (days, microseconds, unscaled) or bytes."""

    sql: str
    arrow: pa.DataType
    edges: list
    start: int = 0
    step: int = 1

    def pool(self, dice):
        """A rising run of ordinary values, with some of the edges."""
        run = [self.start + self.step * n for n in range(0, 120, dice.choice([1, 3]))]
        if self.sql == "string":
            prefix = dice.choice(["", "a", "x" * 40, "é"])
            run = [f"{prefix}{number:04}".encode() for number in run]
        return sorted({*run, *dice.sample(self.edges, dice.randint(0, len(self.edges)))})

    def array(self, values):
        if self.sql == "string":  # Through bytes, since some are not UTF-8.
            return pa.array(values, pa.binary()).view(pa.string())
        if pa.types.is_decimal(self.arrow):
            scale, exact = self.arrow.scale, Context(prec=38)
            values = [v if v is None else Decimal(v).scaleb(-scale, exact) for v in values]
        return pa.array(values, self.arrow)


def whole(sql, arrow):
    most = 2 ** (arrow.bit_width - 1)
    return Kind(sql, arrow, [-most, -most + 1, -1, most - 2, most - 1], start=-20)


def decimal(digits, scale):
    most = 10**digits - 1
    edges = [-most, -129, -1, 128, most, *(n for n in (2**63 - 1, 2**63, -(2**63)) if n < most)]
    edges = [edge for edge in edges if abs(edge) <= most]
    return Kind(f"decimal({digits},{scale})", pa.decimal128(digits, scale), edges, -500, 25)


DAYS = [-1632637, -719162, -141428, -141427, -25568, -25567, -1, 0, 2932531, 2932896]
TIMES = [-354285 * DAY, -25567 * DAY - 1, -25566 * DAY, -1001, -1, 0, 999, 2932896 * DAY]
TEXTS = [
    "",
    " ",
    "a",
    "a ",
    "a\0b",
    "a\0z",
    "aé",
    "aá",
    "\x7f",
    "\uffee",
    "\ufffd",
    "\U0001f600",
    "\U0010ffff" * 40,
]
TEXTS = [text.encode() for text in (*TEXTS, "0" * 5000, "z" * 5000)] + [b"a\xa0", b"\xff"]
KINDS = [
    whole("byte", pa.int8()),
    whole("short", pa.int16()),
    *[whole("int", pa.int32()), whole("long", pa.int64())] * 2,
    *[Kind("string", pa.string(), TEXTS)] * 3,
    *[Kind("date", pa.date32(), DAYS, start=18_250)] * 2,
    # Across an hour that Los Angeles repeats
    Kind("timestamp", pa.timestamp("us", "UTC"), TIMES, 1730620000_000_000, 90_000_500),
    Kind("timestamp_ntz", pa.timestamp("us"), TIMES, 1730590000_000_000, 90_000_500),
    decimal(5, 2),
    decimal(18, 0),
    decimal(38, 4),
]


WIDENINGS = ["CAST({} AS decimal(38,4))"]
OF_TIMES = [
    "to_date({})",
    "year({})",
    *(f"date_trunc('{unit}', {{}})" for unit in ("minute", "hour", "day", "week", "month", "year")),
]
ORDER_KEEPING = {
    "timestamp": OF_TIMES,
    "timestamp_ntz": OF_TIMES[:2],
    "date": [
        *("CAST({} AS timestamp)", "CAST({} AS timestamp_ntz)", "year({})"),
        *("trunc({}, 'week')", "trunc({}, 'quarter')", "date_trunc('month', {})"),
    ],
}


def some(dice, choices, share=0.35):
    """Some of the options, each with one of its values."""
    return {name: dice.choice(values) for name, values in choices.items() if dice.random() < share}


def slices(dice, pool, count):
    """The keys of each file: mostly its own stretch of the pool, so that some can be skipped."""
    size = -(-len(pool) // count)
    for at in range(count):
        own = pool[at * size : (at + 1) * size] + dice.sample(pool, dice.choice([0, 0, 0, 2]))
        keys = [key for key in own for _ in range(dice.choice([1, 1, 150]))]
        shape = dice.random()
        if shape < 0.15:
            dice.shuffle(keys)
        elif shape < 0.5:
            at = dice.randint(0, len(keys))
            keys[at:at] = [None] * dice.choice([1, 1200])
        yield [None] * 3 if shape > 0.95 else keys


def numbered(kind, keys, first):
    """The key `k`, and a number `v` that tells its row from every other."""
    return pa.table(
        {"k": kind.array(keys), "v": pa.array(range(first, first + len(keys)), "int64")}
    )


def staged(spark, rows, schema, file):
    """Hands rows to Spark with no Python worker, and with no statistics to go by."""
    pq.write_table(rows, file, write_statistics=False)
    return spark.read.schema(schema).parquet(str(file))


PYARROW_PARQUET = {
    "row_group_size": [50, 700],
    "data_page_size": [64],
    "write_batch_size": [20],
    "write_page_index": [True],
    "use_dictionary": [False],
    "dictionary_pagesize_limit": [40],
    "data_page_version": ["2.0"],
    "store_decimal_as_integer": [True],
}
PYARROW_RARE = {
    "write_statistics": [False],
    "use_deprecated_int96_timestamps": [True],
    "coerce_timestamps": ["ms"],
}
PYARROW_ORC = {
    "row_index_stride": [20, 1000],
    "stripe_size": [1024],
    "batch_size": [64],
    "file_version": ["0.11"],
    "dictionary_key_size_threshold": [1.0],
    "bloom_filter_columns": [[1, 2]],
}
DUCKDB = {
    "ROW_GROUP_SIZE": [2048],
    "PARQUET_VERSION": ["V2"],
    "DICTIONARY_SIZE_LIMIT": [0, 100_000],
    "FIELD_IDS": ["'auto'"],
}
SPARK_OPTIONS = {
    "parquet": {
        "parquet.block.size": [1024],
        "parquet.page.row.count.limit": [20, 200],
        "parquet.enable.dictionary": [False],
        "parquet.bloom.filter.enabled": [True],
        "parquet.writer.version": ["v2"],
        "parquet.statistics.truncate.length": [2],
        "parquet.columnindex.truncate.length": [1],
        "parquet.column.statistics.enabled": [True, False],
    },
    "orc": {
        "orc.create.index": [False],
        "orc.row.index.stride": [0, 1000, 1000],
        "orc.stripe.row.count": [1000],
        "orc.bloom.filter.columns": ["*"],
        "orc.write.format": ["0.11"],
        "orc.proleptic.gregorian": [True],
    },
}
SPARK_WRITING = {
    "spark.sql.parquet.outputTimestampType": ["TIMESTAMP_MICROS"] * 3 + ["TIMESTAMP_MILLIS"],
    "spark.sql.parquet.writeLegacyFormat": [True, False],
    "spark.sql.parquet.datetimeRebaseModeInWrite": ["LEGACY", "CORRECTED"],
}
READING = {
    SPLIT_BYTES: ["small", "128m"],
    "spark.sql.parquet.enableVectorizedReader": [False],
    "spark.sql.parquet.columnarReaderBatchSize": [7],
    "spark.sql.parquet.datetimeRebaseModeInRead": ["LEGACY", "CORRECTED"],
    "spark.sql.parquet.binaryAsString": [True],
    "spark.sql.parquet.int96TimestampConversion": [True],
    "spark.sql.parquet.inferTimestampNTZ.enabled": [False],
    "spark.sql.legacy.parquet.nanosAsLong": [True],
    "spark.sql.parquet.fieldId.read.enabled": [True],
    "spark.sql.orc.enableVectorizedReader": [False],
    "spark.sql.orc.columnarReaderBatchSize": [7],
    "spark.sql.session.timeZone": ["America/Los_Angeles", "Asia/Kolkata", "Pacific/Apia"],
    "spark.sql.adaptive.enabled": [False],
}
RARE_READING = {
    "spark.sql.caseSensitive": [True],
    "spark.sql.parquet.filterPushdown": [False],
    "spark.sql.parquet.recordLevelFilter.enabled": [True],
    "spark.sql.orc.filterPushdown": [False],
    "spark.sql.files.ignoreCorruptFiles": [True],
    "spark.sql.sources.useV1SourceList": [""],
    "parquet.filter.dictionary.enabled": [False],
    "parquet.strings.signed-min-max.enabled": [True],
    "orc.force.positional.evolution": [True],
    "orc.sarg.to.filter": [True],
}


class Trial:
    """One seed's table. `story` says what was drawn, for the message of a failure."""

    stretches, strays = (1, 5, 40), (0, 1, 3, 6)  # How many keys are wanted: in a run, and apart

    def __init__(self, spark, conf, folder, seed):
        self.spark, self.folder, self.dice = spark, folder, random.Random(seed)
        self.story, self._conf = [], conf
        conf(CALENDARS)

    def set(self, settings):
        if settings.get(SPLIT_BYTES) == "small":  # But not so small that there are 1000s of tasks
            written = sum(file.stat().st_size for file in self.folder.rglob("*"))
            settings[SPLIT_BYTES] = max(3000, written // 50)
        self.story.append(settings)
        self._conf(settings)

    def build_side(self, kind, pool):
        """Keys in the column `wanted`: a few, or a stretch, and at times a NULL."""
        dice = self.dice
        at = dice.randrange(len(pool))
        keys = pool[at : at + dice.choice(self.stretches)] + dice.sample(
            pool, dice.choice(self.strays)
        )
        keys += [None] * (dice.random() < 0.3)
        self.story.append([key[:12] if isinstance(key, bytes) else key for key in keys])
        rows = pa.table({"wanted": kind.array(keys)})
        return staged(self.spark, rows, f"wanted {kind.sql}", self.folder / "keys")

    def condition(self, key, kind):
        """An equality; or, where the key has an order, a range or a function that keeps it."""
        dice, family = self.dice, kind.sql.partition("(")[0]
        if family == "string" or dice.random() < 0.5:
            return f"{key} {dice.choice(['=', '<=>'])} wanted"
        function = dice.choice(["{}", *ORDER_KEEPING.get(family, WIDENINGS)])
        own, wanted, until = (function.format(each) for each in (key, "wanted", "until"))
        forms = ["{0} = {1}", "{0} BETWEEN {1} AND {2}", "{0} > {1}", "{1} >= {0}"]
        return dice.choice(forms + forms[:2]).format(own, wanted, until)

    def check(self, table, key, build):
        """Joins with the plugin off and on. Says "skipped", "read" or "unreadable"."""
        equals = self.condition(key, self.kind)
        if "until" in equals:
            build = build.selectExpr("*", "lead(wanted) OVER (ORDER BY wanted) until")
        how, hint = self.dice.choice(
            [("inner", "broadcast")] * 3 + [("semi", "broadcast"), ("right", "merge")]
        )
        self.story.append((key, equals, how, hint))

        def join():
            on = F.expr(equals)
            return table().join(build.hint(hint), on, how).select("v")

        lbf.disable(self.spark)
        try:
            expected = Counter(row.v for row in join().collect())
        except Exception as error:  # Spark itself can't read every mix of files.
            self.story.append(str(error)[:300])
            return "unreadable"
        lbf.enable(self.spark, force=True)
        try:
            joined = join()
            got = Counter(row.v for row in joined.collect())
            filters = lbf.explain(joined).filters
        finally:
            lbf.disable(self.spark)
        lost, gained = (expected - got).total(), (got - expected).total()
        assert (lost, gained) == (0, 0), "\n".join(map(str, self.story))
        has_skipped = any(each.bytes_skipped for each in filters)
        return "skipped" if has_skipped and expected else "read"


class PlainFiles(Trial):
    """Parquet or ORC files from several writers in one folder, or in partition folders."""

    nested_share = 0.2

    def run(self):
        dice = self.dice
        self.format, self.kind = dice.choice(["parquet"] * 3 + ["orc"] * 2), dice.choice(KINDS)
        self.table = self.folder / "table"
        self.table.mkdir()
        # Spark reads ORC by position if every name starts with _col, as Hive's do.
        is_from_hive = self.format == "orc" and dice.random() < 0.2
        self.name = "_col1" if is_from_hive else dice.choice(["k"] * 4 + ["Key", "a b", "a.b"])
        self.story.append((self.format, self.kind.sql, self.name))
        pool, is_in_folders = self.kind.pool(dice), not is_from_hive and dice.random() < 0.15
        self.is_nested = not (is_from_hive or is_in_folders) and dice.random() < self.nested_share
        if is_in_folders:
            pool = dice.sample(pool, 6)
            self.write_folders(pool)
        else:
            self.files = dice.choice([2, 3, 4, 5, 16, 16])
            for at, keys in enumerate(slices(dice, pool, self.files)):
                rows = numbered(self.kind, keys, 100_000 * at)
                names = ["_col0", "_col1"] if is_from_hive else [self.name, "v"]
                self.write(rows.rename_columns(names), self.table / f"{at}.{self.format}")
        self.pool, build = pool, self.build_side(self.kind, pool)
        self.set(some(dice, READING) | some(dice, RARE_READING, 0.03))
        # One task then reads unlike files in turn, and must carry nothing from one to the next.
        self.set(some(dice, {"spark.sql.files.minPartitionNum": [1]}, 0.6))
        column = f"`{self.name}` {self.kind.sql}"
        reader = self.spark.read.schema(
            f"{f'p struct<{column}>' if self.is_nested else column}, v long"
        )
        key = self.name.swapcase() if dice.random() < 0.15 else self.name
        return self.check(
            lambda: reader.format(self.format).load(str(self.table)),
            f"{'p.' * self.is_nested}`{key}`",
            build,
        )

    def write_folders(self, pool):
        for at, key in enumerate([*pool, None]):
            folder = self.table / f"{self.name}={self.spelt(key)}"
            folder.mkdir(exist_ok=True)
            rows = numbered(self.kind, [pool[0]] * 2, 10 * at).rename_columns([self.name, "v"])
            # A file may store the column too, with another value than its folder's.
            rows = rows if self.dice.random() < 0.3 else rows.select(["v"])
            (pq if self.format == "parquet" else orc).write_table(rows, folder / f"{at}")

    def spelt(self, key):
        if key is None or key == b"":
            return "__HIVE_DEFAULT_PARTITION__"
        if self.kind.sql == "string":
            return quote(key[:60].decode(errors="replace").encode("ascii", "replace"))
        text = self.kind.array([key]).cast(pa.string())[0].as_py()
        if "decimal" in self.kind.sql and "." in text and self.dice.random() < 0.5:
            return text.rstrip("0").rstrip(".")
        return quote(text)

    def write(self, rows, file):
        fourth = "duckdb" if self.format == "parquet" else "spark"
        writer = self.dice.choice(["pyarrow", "pyarrow", "spark", fourth])
        if writer == "spark" and self.files > 5:  # It would take too long.
            writer = "pyarrow"
        if writer == "spark":
            options = self.write_with_spark(rows, file)
        elif writer == "duckdb" and is_valid(rows):
            options = some(self.dice, DUCKDB)
            listed = "".join(f", {name} {value}" for name, value in options.items())
            with duckdb.connect(config={"threads": 1}) as database:
                database.register("drawn", self.drifted(rows))
                database.execute(f"COPY drawn TO '{file}' (FORMAT parquet{listed})")
        elif self.format == "parquet":
            options = some(self.dice, PYARROW_PARQUET, 0.5) | some(self.dice, PYARROW_RARE, 0.1)
            pq.write_table(self.drifted(rows), file, allow_truncated_timestamps=True, **options)
        else:
            options = some(self.dice, PYARROW_ORC)
            orc.write_table(self.drifted(rows), file, **options)
        self.story.append((file.name, writer, options))

    def write_with_spark(self, rows, file):
        self.set(some(self.dice, SPARK_WRITING, 0.8))
        options = some(self.dice, SPARK_OPTIONS[self.format])
        frame = staged(
            self.spark,
            rows.rename_columns(["k", "v"]),
            f"k {self.kind.sql}, v long",
            self.folder / f"staged-{file.name}",
        )
        written = self.folder / f"written-{file.name}"
        frame = frame.toDF(*rows.column_names)
        if self.is_nested:
            frame = frame.select(F.struct(f"`{self.name}`").alias("p"), "v")
        frame.write.options(**options).save(str(written), self.format)
        next(written.glob("part-*")).rename(file)
        return options

    def drifted(self, rows):
        rows = self.changed(rows)
        keys = [name for name in rows.column_names if name != "v"]
        if not (self.is_nested and keys):
            return rows
        field = rows[keys[0]].combine_chunks()
        is_null = field.is_null() if self.dice.random() < 0.5 else None  # Or only its field is
        return pa.table(
            {"p": pa.StructArray.from_arrays([field], keys, mask=is_null), "v": rows["v"]}
        )

    def changed(self, rows):
        """At times a file lacks the key, or stores it under another name, type or position."""
        name, other = rows.column_names
        drift = self.dice.choice([None] * 7 + ["absent", "order"] + ["case", "type"] * 2)
        self.story.append(drift)
        if name.startswith("_col") or drift is None:
            return rows
        if drift == "case":
            return rows.rename_columns([name.swapcase(), other])
        if drift != "type":
            return rows.select([other] if drift == "absent" else [other, name])
        types = {
            "short": [pa.int32()],
            "int": [pa.int16(), pa.int8()],
            "long": [pa.int32(), pa.uint32() if self.format == "parquet" else pa.float64()],
            "string": [pa.binary() if self.format == "parquet" else pa.large_string()],
        }.get(self.kind.sql, [self.kind.arrow])
        return rows.set_column(0, name, rows[name].cast(self.dice.choice(types), safe=False))


def is_valid(rows):
    """DuckDB refuses text that is not UTF-8."""
    try:
        rows.validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def assert_enough_skipped(outcomes):
    """A generator whose tables are all read whole, or not at all, would prove nothing."""
    counts = Counter(outcomes)
    print(dict(counts))
    assert counts["skipped"] >= counts.total() / 5, counts
    assert counts["unreadable"] <= counts.total() / 4, counts
