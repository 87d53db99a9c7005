"""The random tables again, indexed and then changed. Every query must give the plain rows."""

import os
import shutil
from collections import Counter
from contextlib import suppress
from unittest.mock import patch

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.errors import AnalysisException
from pyspark.sql import functions as F
from random_lakes import DeltaTable, IcebergTable, iceberg_table, small_splits
from random_tables import READING, PlainFiles, numbered, slices, some
from support import REFERENCE

import lbf_spark as lbf
from lbf_spark.errors import CannotFilter
from lbf_spark.indexes import blocks
from lbf_spark.spark.runtimes.classic import Classic


class Indexed:
    """Mixed into a `Trial`."""

    stretches, strays = (1, 5), (0, 0, 1)  # Many keys would lie in every file.
    skipped_within_files = 0

    def index(self, table, key):
        """False where Spark itself can't read the table, or its reader is not one that is known."""
        options = some(self.dice, {"model": [None], "worst_case_fpr": [0.3], "fpr": [0.2]}, 0.1)
        self.story.append(("index", options))
        # Blocks are scaled down, so that they cut across these files' pages and row groups.
        sizes = {"FEWEST_ROWS_OF_A_FILE": [1, 1, 200, 10**6], "FEWEST_ROWS_OF_A_BLOCK": [1, 7, 90]}
        sizes = some(self.dice, sizes, 1)
        self.story.append(sizes)
        try:
            with patch.multiple(blocks, **sizes):
                card = lbf.index(table(), key, self.folder / "filters", secret=REFERENCE, **options)
        except Exception as error:
            self.story.append(str(error)[:300])
            assert "can't be indexed" in str(error) or not is_readable(table, key), self.story
            return False
        self.story.append(card.to_dict())
        return True

    def damage(self):
        files = sorted((self.folder / "filters").glob("*/0*"))
        file, harm = self.dice.choice(files), self.dice.choice(["flip", "cut", "delete", "swap"])
        self.story.append((harm, file.suffix))
        data = bytearray(file.read_bytes())
        if harm == "delete":
            file.unlink()
        elif harm == "swap":
            file.write_bytes(self.dice.choice(files).read_bytes())
        else:
            data[self.dice.randrange(len(data))] ^= 1 << self.dice.randrange(8)
            file.write_bytes(data if harm == "flip" else data[: len(data) // 2])

    def compare(self, table, key, build):
        """Says "skipped" only where the index skipped a file."""
        queries = self.dice.sample(list(QUERIES), 2)
        self.story.append(queries)
        outcomes = [self.compared(QUERIES[name], table, F.col(key), build) for name in queries]
        return max(outcomes, key=["unreadable", "read", "skipped"].index)

    def compared(self, query, *arguments):
        lbf.disable(self.spark)
        try:
            expected = Counter(row.v for row in query(*arguments).collect())
        except Exception as error:  # Spark itself can't read every mix of files.
            self.story.append(str(error)[:300])
            return "unreadable"
        lbf.enable(self.spark, filters=self.folder / "filters", secret=REFERENCE)
        try:
            frame = query(*arguments)
            got = Counter(row.v for row in frame.collect())
            explanation = lbf.explain(frame)
        finally:
            lbf.disable(self.spark)
        assert got == expected, "\n".join(map(str, [*self.story, explanation]))
        assert "plugin failed" not in repr(explanation)
        type(self).skipped_within_files += any(each.rows_skipped for each in explanation.indexes)
        has_skipped = any(each.files_skipped or each.rows_skipped for each in explanation.indexes)
        return "skipped" if has_skipped and expected else "read"


def is_readable(table, key):
    try:
        table().select(F.max(F.hash(F.col(key)))).collect()
    except Exception:
        return False
    return True


def listed(table, key, build):
    """As literals made by the JVM, since Python can't hold every value."""
    rows = build._jdf.queryExecution().executedPlan().executeCollect()
    spark, kind = build.sparkSession, build._jdf.schema().head().dataType()
    literal = spark._jvm.org.apache.spark.sql.catalyst.expressions.Literal
    bound = spark._jvm.org.apache.spark.sql.catalyst.expressions.BoundReference(0, kind, True)
    values = [literal(bound.eval(row), kind) for row in rows]
    return table().where(key.isin([Classic(spark).column_of(each) for each in values])).select("v")


def with_row_numbers(table):
    """Where the format has them, `v` also tells each row's place in its file."""
    with suppress(AnalysisException):
        return table.withColumn("v", F.col("v") + 10**10 * F.col("_metadata.row_index"))
    return table


def latest(table, key, build):
    totals = table().groupBy(key.alias("own")).agg(F.sum("v").alias("v"))
    return totals.join(build.hint("merge"), F.col("own").eqNullSafe(F.col("wanted")), "right")


QUERIES = {
    "broadcast": lambda table, key, build: (
        table().join(F.broadcast(build), key == F.col("wanted")).select("v")
    ),
    "null-safe": lambda table, key, build: (
        table().join(build.hint("merge"), key.eqNullSafe(F.col("wanted")), "right").select("v")
    ),
    "new keys": lambda table, key, build: (
        build.join(table().hint("merge"), key == F.col("wanted"), "anti")
        .select(F.hash("wanted").alias("v"))
        .union(build.select(F.lit(0)))
    ),
    "numbered": lambda table, key, build: (
        with_row_numbers(table()).join(F.broadcast(build), key == F.col("wanted")).select("v")
    ),
    "grouped": latest,
    "listed": listed,
}


class IndexedFiles(Indexed, PlainFiles):
    def check(self, table, key, build):
        (self.folder / "filters").mkdir()
        if not self.index(table, key):
            return "unreadable"
        self.changes = 0
        steps = ["append", "overwrite", "remove", "compact", "refresh", "refresh", "read_otherwise"]
        steps += ["swap_in_place"]
        steps = self.dice.sample([*steps, "damage"], self.dice.randint(0, 3))
        for step in sorted(steps, key="damage".__eq__):  # A damaged header needs a person.
            self.story.append(step)
            self.index(table, key) if step == "refresh" else getattr(self, step)()
        return self.compare(table, key, build)

    def data_files(self):
        return sorted(file for file in self.table.rglob("*") if file.is_file())

    def new_file(self, file):
        self.changes += 1
        keys = self.dice.choice(list(slices(self.dice, self.pool, 4)))
        rows = numbered(self.kind, keys, 10**7 * self.changes)
        names = ["_col0", "_col1"] if self.name == "_col1" else [self.name, "v"]
        self.files = 16  # Spark's writer is slow.
        self.write(rows.rename_columns(names), file)

    def append(self):
        self.new_file(self.data_files()[0].with_name(f"new{self.changes}"))

    def overwrite(self):
        self.new_file(self.dice.choice(self.data_files()))

    def swap_in_place(self):
        """Two files trade their contents and keep their times, as after a restore from tar."""
        files = [self.dice.choice(self.data_files()) for _ in range(2)]
        contents = [(file.read_bytes(), file.stat()) for file in files]
        for file, (data, _), (_, own) in zip(files, contents[::-1], contents, strict=True):
            file.write_bytes(data)
            os.utime(file, ns=(own.st_atime_ns, own.st_mtime_ns))

    def remove(self):
        if len(self.data_files()) > 1:
            self.dice.choice(self.data_files()).unlink()

    def compact(self):
        """A file's rows move to a new name, or into another file."""
        first, second = (self.dice.choice(self.data_files()) for _ in range(2))
        if self.format == "parquet" and first != second:
            try:
                both = pa.concat_tables([pq.ParquetFile(each).read() for each in (first, second)])
            except pa.ArrowException:
                return
            pq.write_table(both, first)
            second.unlink()
        else:
            shutil.move(first, first.with_name(f"moved-{first.name}"))

    def read_otherwise(self):
        self.set(some(self.dice, READING))


class IndexedLake(Indexed):
    def before_the_query(self):
        (self.folder / "filters").mkdir()
        self.index(self.table, self.key)
        self.version, self.indexed_key = self.current_version(), self.key
        self.known = self.filter_of_keys()
        steps = [step for step in self.steps if step not in ("partition", "replace_key")]
        steps += ["delete_keys", "overwrite", "compact", "refresh", "refresh", "restore", "damage"]
        steps = self.dice.sample(steps, self.dice.randint(1, 3))
        if self.dice.random() < 0.3:  # Deleted rows must be indexed, since they can come back.
            shutil.rmtree(next((self.folder / "filters").iterdir(), self.folder / "x"), True)
            steps = ["delete_keys", "refresh", "restore"]
        for step in sorted(steps, key="damage".__eq__):
            self.story.append(step)
            getattr(self, step)()
            if step == "refresh":
                self.known = self.filter_of_keys()

    def filter_of_keys(self):
        if is_readable(self.table, self.key):
            return self.key, lbf.build(self.table(), self.key, fpr=1e-6, model=None)
        return None, None

    def table(self):
        return self.spark.table(self.name)

    def refresh(self):
        self.index(self.table, self.key)

    def damage(self):
        if any((self.folder / "filters").iterdir()):
            super().damage()

    def delete_keys(self):
        self.sql(f"DELETE FROM {{}} WHERE pmod(hash({self.key}), 3) > 0")

    def overwrite(self):
        self.sql("INSERT OVERWRITE {} SELECT * FROM {} WHERE v % 2 = 0")

    def check(self, table, key, build):
        built_on, known = self.known
        if built_on == self.key and is_readable(table, self.key):  # It is stale by now.
            held = self.table().where(F.col(self.key).isNotNull())
            with suppress(CannotFilter):  # Such as a decimal that has been widened
                assert known.apply(held).count() == held.count(), self.story
        return self.compare(table, self.key, build)


class IndexedIceberg(IndexedLake, IcebergTable):
    def create(self):
        self.always = small_splits(self.dice.choice([13, 30, 60, 10**6]))
        super().create()

    def current_version(self):
        return iceberg_table(self.spark, self.name).currentSnapshot().snapshotId()

    def restore(self):
        table = iceberg_table(self.spark, self.name)
        table.manageSnapshots().setCurrentSnapshot(self.version).commit()
        self.sql("REFRESH TABLE {}")

    def compact(self):
        actions = self.spark._jvm.org.apache.iceberg.spark.actions.SparkActions.get()
        rewrite = actions.rewriteDataFiles(iceberg_table(self.spark, self.name))
        rewrite.option("rewrite-all", "true").option("max-file-group-size-bytes", "3000").execute()
        self.sql("REFRESH TABLE {}")


class IndexedDelta(IndexedLake, DeltaTable):
    def current_version(self):
        return self.sql("DESCRIBE HISTORY {} LIMIT 1").first().version

    def restore(self):
        self.sql(f"RESTORE TABLE {{}} TO VERSION AS OF {self.version}")
        self.key = self.indexed_key

    def compact(self):
        self.set({"spark.databricks.delta.optimize.maxFileSize": 3000})
        self.sql("OPTIMIZE {}")
