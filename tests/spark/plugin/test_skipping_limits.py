"""Where statistics may not describe the values read, the plugin reads on, and says why."""

import os
from uuid import uuid4

import numpy as np
import pyarrow as pa
import pyarrow.orc as orc
import pyarrow.parquet as pq
import pytest
from jvm_log import skipping_warnings
from pyspark.sql import functions as F
from support import MODE, checked_query, last_metrics, saved, succeed

from lbf_spark.plugin.compiling import installed_spark

pytestmark = pytest.mark.classic


def joined(spark, table, keys, on="k", **options):
    """The one filter of a join that gave the plain join's rows."""
    build = spark.range(1).select(F.explode(F.lit(keys)).alias("w")).hint("broadcast")
    query = lambda: table.join(build, F.expr(f"{on} <=> w"))  # noqa: E731
    (used,) = checked_query(spark, query, **options).filters
    return used


@pytest.fixture(scope="module")
def tables(spark, tmp_path_factory):
    """The keys 0 to 399 in four files, in each format."""
    folder, rows = tmp_path_factory.mktemp("tables"), spark.range(400, numPartitions=4).toDF("k")
    for name in ("parquet", "orc", "json"):
        rows.write.save(str(folder / name), name)
    return lambda name, **options: spark.read.load(str(folder / name), name, "k long", **options)


@pytest.mark.parametrize("option", [{"orc.create.index": False}, {"orc.row.index.stride": 0}])
def test_orc_with_no_index_is_not_taken_for_all_null(spark, tmp_path, option):
    rows = spark.range(400, numPartitions=2).selectExpr("nullif(id, 3) k")
    rows.write.options(**option).orc(str(tmp_path / "t"))
    assert joined(spark, spark.read.orc(str(tmp_path / "t")), [5, 305]).kept == 2


def test_orc_that_spark_reads_by_position(spark, tmp_path):
    orc.write_table(pa.table({"_col0": [0, 1, 2], "_col1": [100, 101, 102]}), tmp_path / "t.orc")
    table = spark.read.schema("_col1 long, _col0 long").orc(str(tmp_path))
    assert joined(spark, table, [0, 1], "_col1").kept == 2


def test_the_ranges_of_one_orc_file_never_reach_the_next(spark, conf, tmp_path):
    """The second file gets no ranges of its own, since it stores another type."""
    orc.write_table(pa.table({"k": np.arange(5000), "v": np.random.rand(5000)}), tmp_path / "a.orc")
    other = pa.table({"k": np.arange(5000, 5010, dtype="int32"), "v": np.zeros(10)})
    orc.write_table(other, tmp_path / "b.orc")
    conf({"spark.sql.files.minPartitionNum": 1})
    table = spark.read.schema("k long, v double").orc(str(tmp_path))
    assert joined(spark, table, [5, 5005]).kept == 2


def test_orc_text_with_a_nul_which_c_compares_only_so_far(spark, tmp_path):
    orc.write_table(pa.table({"k": ["a\0m", "a\0z", "a\0b"]}), tmp_path / "t.orc")
    for key in ("a\0z", "a\0b"):
        assert joined(spark, spark.read.orc(str(tmp_path)), [key]).kept == 1


def test_a_decimal_folder_with_fewer_digits(spark, tmp_path):
    for name in ("k=1.5", "k=2"):
        (tmp_path / name).mkdir()
        pq.write_table(pa.table({"v": [1, 2]}), tmp_path / name / "f.parquet")
    table = spark.read.schema("v long, k decimal(5,2)").parquet(str(tmp_path))
    keys = saved(table.select("k").distinct(), tmp_path / "_keys")
    (used,) = checked_query(spark, lambda: table.join(keys.hint("broadcast"), "k")).filters
    assert (used.kept, "type decimal(5,2)" in used.note) == (4, True)


def test_a_stored_column_that_spark_replaces_with_row_numbers(spark, tmp_path):
    name = "_tmp_metadata_row_index"
    pq.write_table(pa.table({name: [100, 101]}), tmp_path / "t.parquet")
    table = spark.read.parquet(str(tmp_path))
    assert "may hold other values" in joined(spark, table, [1], name).note


@pytest.mark.parametrize("name", ["parquet", "orc"])
def test_a_key_spelt_in_another_case_is_skipped_by(spark, tables, name):
    assert joined(spark, tables(name), [5], "K").files_skipped == 3


def derby(spark, tmp_path, **options):
    url = f"jdbc:derby:memory:{uuid4().hex};create=true"
    spark._jvm.System.setProperty("derby.stream.error.file", str(tmp_path / "derby.log"))
    spark.range(100).toDF("ID").write.jdbc(url, "t")
    return spark.read.options(**options).jdbc(url, "t")


@pytest.mark.skipif(MODE != "local", reason="The database is in the driver's memory.")
def test_a_database_gets_its_own_spelling_of_a_key_and_its_switch_is_heeded(spark, tmp_path):
    assert joined(spark, derby(spark, tmp_path), [5, 7], "id").tested == 2
    used = joined(spark, derby(spark, tmp_path, pushDownPredicate=False), [5, 7], "id")
    assert (used.tested, "pushdownpredicate" in used.note.lower()) == (100, True)


@pytest.mark.parametrize(
    ("name", "setting", "value"),
    [
        ("parquet", "spark.lbf.skip", False),
        ("parquet", "spark.sql.parquet.filterPushdown", False),
        ("parquet", "spark.sql.parquet.filterPushdown.date", False),
        ("parquet", "parquet.filter.stats.enabled", False),
        ("parquet", "parquet.filter.columnindex.enabled", False),
        ("parquet", "spark.sql.parquet.recordLevelFilter.enabled", True),
        ("parquet", "parquet.a.mode.of.tomorrow", True),
        ("orc", "spark.sql.orc.filterPushdown", False),
        ("orc", "orc.force.positional.evolution", True),
        ("orc", "spark.sql.files.ignoreMissingFiles", True),
    ],
)
def test_a_switch_or_an_untested_mode_turns_skipping_off(spark, conf, tables, name, setting, value):
    conf({setting: value})
    used = joined(spark, tables(name), [5])
    assert (used.tested, used.kept, setting in used.description) == (400, 1, True)


def test_a_switch_counts_wherever_it_is_set(spark, conf, enable, tables):
    switch, hadoop = "parquet.filter.stats.enabled", spark._jsc.hadoopConfiguration()
    assert joined(spark, tables("parquet", **{switch: "false"}), [5]).tested == 400
    assert joined(spark, tables("parquet"), [5], skip=False).tested == 400
    hadoop.set(switch, "false")
    try:
        assert joined(spark, tables("parquet"), [5]).tested == 400
        conf({switch: True, "spark.sql.parquet.filterPushdown": True})
        assert joined(spark, tables("parquet"), [5]).files_skipped == 3
    finally:
        hadoop.unset(switch)
    enable(force=True)
    planned = tables("parquet").join(spark.range(5, 6).toDF("k").hint("broadcast"), "k")
    planned._jdf.queryExecution().executedPlan()
    conf({switch: False})
    assert (len(planned.collect()), last_metrics(spark)["rows tested"]) == (1, "400")


def test_with_pushdown_off_a_wrong_maximum_loses_no_row(spark, conf, tmp_path):
    file, last = tmp_path / "t.parquet", 123456789
    pq.write_table(pa.table({"k": [1, 2, last]}), file)
    data = file.read_bytes()
    at = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    footer = data[at:].replace(last.to_bytes(8, "little"), (2).to_bytes(8, "little"))
    file.write_bytes(data[:at] + footer)
    conf({"spark.sql.parquet.filterPushdown": False})
    assert joined(spark, spark.read.parquet(str(file)), [last]).kept == 1


@pytest.mark.parametrize("version", ["4.4.0", "4.10.1", "5.0.0-preview1"])
def test_a_newer_spark_skips_nothing(spark, conf, tables, version):
    conf({"spark.lbf.threshold.assumed_spark": version})
    used = joined(spark, tables("parquet"), [5])
    assert (used.tested, f"this is Spark {version}" in used.description) == (400, True)


def test_explain_says_why_a_broadcast_join_is_left_alone(spark, tables):
    keys = spark.range(5, 6).toDF("k").hint("broadcast")
    (join,) = checked_query(spark, lambda: tables("json").join(keys, "k"), force=False).joins
    assert "keeps no statistics of k. Partition the table by it" in join.reason


def test_a_damaged_page_index_is_read_past_with_one_warning(spark, tmp_path):
    """Spark has no predicate here, so it never looks at the index, which precedes the footer."""
    for name in "abc":
        file = tmp_path / f"{name}.parquet"
        pq.write_table(pa.table({"k": np.arange(100)}), file, write_page_index=True)
        chunk, data = pq.ParquetFile(file).metadata.row_group(0).column(0), file.read_bytes()
        start = chunk.dictionary_page_offset + chunk.total_compressed_size
        end = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
        file.write_bytes(data[:start] + bytes(end - start) + data[end:])
    table, keys = spark.read.parquet(str(tmp_path)), spark.range(5, 7).selectExpr("nullif(id, 6) w")
    with skipping_warnings(spark) as warnings:
        query = lambda: table.join(keys.hint("broadcast"), F.expr("k <=> w"))  # noqa: E731
        (used,) = checked_query(spark, query).filters
    assert (used.tested, used.kept, len(warnings)) == (300, 3, MODE == "local")


def test_a_column_s_default_is_in_no_file(spark, tmp_path):
    name = f"t{uuid4().hex}"
    spark.sql(f"CREATE TABLE {name} USING parquet LOCATION '{tmp_path}' AS SELECT 1 v")
    spark.sql(f"ALTER TABLE {name} ADD COLUMN k long DEFAULT 7")
    spark.sql(f"INSERT INTO {name} VALUES (2, 100), (3, NULL)")
    assert joined(spark, spark.table(name), [7]).kept == 1
    spark.sql(f"DROP TABLE {name}")


KEY_SERVICE = """
public class OpenKeys implements org.apache.parquet.crypto.keytools.KmsClient {
  public void initialize(org.apache.hadoop.conf.Configuration c, String a, String b, String d) {}
  public String wrapKey(byte[] key, String id) {
    return java.util.Base64.getEncoder().encodeToString(key);
  }
  public byte[] unwrapKey(String key, String id) {
    return java.util.Base64.getDecoder().decode(key);
  }
}"""


@pytest.mark.skipif(MODE != "local", reason="Only the driver gets the key service's class.")
def test_encrypted_parquet_with_its_keys_and_without(spark, conf, tmp_path):
    (tmp_path / "OpenKeys.java").write_text(KEY_SERVICE)
    jars = os.pathsep.join(map(str, installed_spark()[1]))
    succeed("javac", "-proc:none", "-cp", jars, tmp_path / "OpenKeys.java")
    classes = spark._jvm.java.io.File(str(tmp_path)).toURI().toURL()
    spark._jsc.hadoopConfiguration().getClassLoader().addURL(classes)
    factory = "parquet.crypto.factory.class"
    settings = {
        factory: "org.apache.parquet.crypto.keytools.PropertiesDrivenCryptoFactory",
        "parquet.encryption.kms.client.class": "OpenKeys",
    }
    rows = spark.range(400, numPartitions=4).selectExpr("id AS k", "id AS secret")
    for name, is_footer_open in (("closed", False), ("open", True)):
        keys = {"column.keys": "a:secret", "footer.key": "b", "plaintext.footer": is_footer_open}
        options = {f"parquet.encryption.{option}": value for option, value in keys.items()}
        rows.write.options(**settings, **options).parquet(str(tmp_path / name))
    assert joined(spark, spark.read.schema("k long").parquet(f"{tmp_path}/open"), [5]).kept == 1
    conf(settings)
    for name in ("closed", "open"):
        used = joined(spark, spark.read.parquet(str(tmp_path / name)), [5], "secret")
        assert (used.tested, used.kept, factory in used.note) == (400, 1, True)


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_other_columns_of_every_type_survive_skipped_pages(spark, tmp_path, version):
    kinds = ["decimal(38,2)", "decimal(12,2)", "string", "double", "boolean"]
    options = {"parquet.writer.version": version, "parquet.page.size": 2048}
    options |= {"parquet.enable.dictionary": False, "parquet.page.row.count.limit": 1000}
    for kind in kinds:
        rows = spark.range(9000, numPartitions=1).selectExpr("id k", f"CAST(id * 7 AS {kind}) v")
        rows.write.options(**options).parquet(str(tmp_path / kind))
        used = joined(spark, spark.read.parquet(str(tmp_path / kind)), [4321, 8765])
        assert (used.kept, used.tested < 9000) == (2, (version, kind) != ("v2", "decimal(38,2)"))


def test_an_untested_setting_of_all_files_stops_skipping(spark, conf, tables):
    conf({"spark.sql.files.archive.reader.enabled": True})
    used = joined(spark, tables("orc"), [5])
    assert (used.files_skipped, "spark.sql.files.archive" in used.note) == (0, True)
