"""Random Iceberg and Delta tables, each with a random history. See random_tables.py."""

from uuid import uuid4

import pyarrow.parquet as pq
import pyspark
from random_tables import KINDS, PYARROW_PARQUET, READING, Trial, numbered, slices, some, staged


class Lake(Trial):
    """A table with the columns `k` and `v`. Each name in `steps` is a method that changes it."""

    stretches, strays = (1, 5), (0, 0, 1)  # Only whole files are skipped, so keys must be few.

    def run(self):
        dice = self.dice
        self.kind = dice.choice([kind for kind in KINDS if kind.sql not in self.lacks])
        self.pool, self.key, self.made = self.kind.pool(dice), "k", 0
        self.name = f"{self.catalog}t{uuid4().hex[:8]}"
        self.story.append(self.kind.sql)
        self.create()
        try:
            for step in dice.sample(self.steps, dice.randint(0, 2)):
                self.story.append(step)
                getattr(self, step)()
            self.before_the_query()
            build = self.build_side(self.kind, self.pool)
            self.set(some(dice, READING | self.reading, 0.25))
            return self.check(lambda: self.spark.table(self.name), self.key, build)
        finally:
            self.sql("DROP TABLE {}")

    def before_the_query(self):
        """For a subclass to add to the history."""

    def sql(self, text):
        self.story.append(text)
        return self.spark.sql(text.replace("{}", self.name))

    def files(self, count):
        for keys in slices(self.dice, self.pool, count):
            self.made += 1
            yield numbered(self.kind, keys, 100_000 * self.made)

    def rows(self, count):
        """One partition for each file that a table should get."""
        frames = [
            staged(self.spark, rows, f"k {self.kind.sql}, v long", self.folder / f"s{self.made}")
            for rows in self.files(count)
        ]
        for frame in frames[1:]:
            frames[0] = frames[0].union(frame)
        return frames[0]

    def foreign_files(self):
        """A folder of Parquet files that the table's own writer never saw."""
        folder = self.folder / f"foreign{self.made}"
        folder.mkdir()
        for rows in self.files(3):
            options = some(self.dice, PYARROW_PARQUET, 0.5)
            self.story.append(options)
            pq.write_table(rows, folder / f"{self.made}.parquet", **options)
        return folder

    def append(self):
        self.rows(2).toDF(self.key, "v").writeTo(self.name).append()

    def delete(self):
        self.sql("DELETE FROM {} WHERE v % 7 = 3")

    def update(self):
        self.sql(f"UPDATE {{}} SET {self.key} = NULL WHERE v % 100000 = 1")

    def rename(self):
        self.sql(f"ALTER TABLE {{}} RENAME COLUMN {self.key} TO renamed")
        self.key = "renamed"

    def replace_key(self):
        """Old files still store a column of the key's name, which is no longer the key."""
        self.sql(f"ALTER TABLE {{}} RENAME COLUMN {self.key} TO was")
        self.sql(f"ALTER TABLE {{}} ADD COLUMN {self.key} {self.kind.sql}")
        rows = self.rows(2).selectExpr("k AS was", "v", f"k AS {self.key}")
        rows.writeTo(self.name).append()
        self.append = self.import_files = lambda: None  # Their rows lack a column now.


def properties(chosen):
    listed = ", ".join(f"'{name}' = '{value}'" for name, value in chosen.items())
    return f"TBLPROPERTIES ({listed})"


def small_splits(rows):
    """Iceberg's properties for row groups and stripes of so many rows."""
    return {
        "write.parquet.row-group-size-bytes": 1,
        "write.parquet.row-group-check-min-record-count": rows,
        "write.parquet.row-group-check-max-record-count": rows,
        "write.orc.vectorized.batch-size": rows,
        "orc.stripe.row.count": rows,
        "read.split.open-file-cost": 1,  # Or each would count as 4 MB, and tasks would be many.
    }


class IcebergTable(Lake):
    catalog, lacks = "ice.", ("byte", "short")
    always = {}  # noqa: RUF012
    reading = {  # noqa: RUF012
        "spark.sql.iceberg.vectorization.enabled": [False],
        "spark.sql.iceberg.planning.preserve-data-grouping": [True],
    }
    steps = (
        *("append", "delete", "update", "rename", "replace_key", "widen", "partition"),
        *("import_files", "rewrite_manifests", "change_format"),
    )

    def create(self):
        options = {
            "write.format.default": ["orc", "orc", "avro", "parquet"],
            "write.metadata.metrics.default": ["full", "truncate(1)", "counts", "full"],
            "write.delete.mode": ["merge-on-read"],
            "write.update.mode": ["merge-on-read"],
            "write.parquet.row-group-size-bytes": [500],
            "read.split.target-size": [2000],
        }
        versions = [2] if pyspark.__version__ < "4" else [2, 3]
        chosen = {"format-version": self.dice.choice(versions)} | some(self.dice, options, 0.25)
        chosen |= self.always
        self.sql(
            f"CREATE TABLE {{}} (k {self.kind.sql}, v long) USING iceberg {properties(chosen)}"
        )
        self.rows(self.dice.randint(3, 5)).writeTo(self.name).append()
        self.is_partitioned = False

    def widen(self):
        if self.kind.sql == "int":
            self.sql(f"ALTER TABLE {{}} ALTER COLUMN {self.key} TYPE long")

    def partition(self):
        terms = self.spark._jvm.org.apache.iceberg.expressions.Expressions
        iceberg_table(self.spark, self.name).updateSpec().addField(terms.bucket("v", 2)).commit()
        self.is_partitioned = True
        self.append()

    def import_files(self):
        if self.key == "k" and not self.is_partitioned:
            import_into_iceberg(
                self.spark, self.name, self.foreign_files(), self.folder / "staging"
            )

    def change_format(self):
        chosen = {"write.format.default": self.dice.choice(["orc", "avro", "parquet"])}
        self.sql(f"ALTER TABLE {{}} SET {properties(chosen)}")
        self.append()

    def rewrite_manifests(self):
        iceberg_table(self.spark, self.name).rewriteManifests().commit()


def iceberg_table(spark, name):
    util = spark._jvm.org.apache.iceberg.spark.Spark3Util
    return util.loadIcebergTable(spark._jsparkSession, name)


def import_into_iceberg(spark, name, folder, staging):
    """What the procedure add_files does. Spark 3.5 has CALL only with Iceberg's SQL extension."""
    jvm, session = spark._jvm, spark._jsparkSession
    iceberg, source = jvm.org.apache.iceberg, f"imported_{name.split('.')[-1]}"
    table = iceberg_table(spark, name)
    mapping = iceberg.mapping.NameMappingParser.toJson(
        iceberg.mapping.MappingUtil.create(table.schema())
    )
    table.updateProperties().set("schema.name-mapping.default", mapping).commit()
    columns = spark.table(name).schema
    by = [field.name() for field in table.spec().fields()]
    listed = ", ".join(f"{each.name} {each.dataType.simpleString()}" for each in columns)
    folders = f"PARTITIONED BY ({', '.join(by)})" if by else ""
    spark.sql(f"CREATE TABLE {source} ({listed}) USING parquet {folders} LOCATION '{folder}'")
    try:
        if by:
            spark.catalog.recoverPartitions(source)
        identifier = jvm.org.apache.spark.sql.catalyst.TableIdentifier(source)
        iceberg.spark.SparkTableUtil.importSparkTable(session, identifier, table, str(staging))
    finally:
        spark.sql(f"DROP TABLE {source}")


class DeltaTable(Lake):
    catalog, lacks = "", ()
    reading = {  # noqa: RUF012
        "spark.databricks.delta.deletionVectors.useMetadataRowIndex": [False],
        "spark.sql.legacy.timeParserPolicy": ["LEGACY"],
    }

    def create(self):
        dice, self.steps = self.dice, ["append", "delete", "update"]
        self.set({"spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS"})
        self.set(some(dice, {"spark.sql.legacy.timeParserPolicy": ["LEGACY"]}))
        if dice.random() < 0.2:
            folder = self.foreign_files()
            self.sql(f"CONVERT TO DELTA parquet.`{folder}`")
            self.sql(f"CREATE TABLE {{}} USING delta LOCATION '{folder}'")
            return
        options = {
            "delta.columnMapping.mode": ["name", "id"],
            "delta.enableDeletionVectors": ["true"],
            "delta.enableRowTracking": ["true"],
            "delta.enableTypeWidening": ["true"],
            "delta.dataSkippingNumIndexedCols": ["0", "32"],
        }
        chosen, rows = some(dice, options), self.rows(dice.randint(3, 5))
        self.story.append(chosen)
        self.steps += ["rename", "replace_key"] * ("delta.columnMapping.mode" in chosen)
        self.steps += ["widen"] * ("delta.enableTypeWidening" in chosen)
        writer = rows.writeTo(self.name).using("delta")
        if dice.random() < 0.4:  # Enough files that the log is asked
            writer = writer.option("maxRecordsPerFile", rows.count() // 36 or 1)
        for name, value in chosen.items():
            writer = writer.tableProperty(name, value)
        writer.create()

    def widen(self):
        wider = {"byte": "int", "short": "int"}
        if pyspark.__version__ >= "4":  # Older Parquet readers can't widen to a long.
            wider["int"] = "long"
        if self.kind.sql in wider:
            self.sql(f"ALTER TABLE {{}} ALTER COLUMN {self.key} TYPE {wider[self.kind.sql]}")
