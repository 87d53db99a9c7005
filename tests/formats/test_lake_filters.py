"""Stored filters of Delta and Iceberg tables, as a nightly job keeps them."""

import json
import os
import sys

import pytest
from random_lakes import iceberg_table
from support import REFERENCE, checked_query, saved, succeed
from table_formats import create, formats_in

import lbf_spark as lbf

pytestmark = pytest.mark.server
KINDS = formats_in(os.environ.get("LBF_TEST_JARS", ""))


@pytest.fixture
def nightly(run):
    def job(source):
        flags = f"--on id --growth 0.5 --if-stale --output @filters/k --json --secret {REFERENCE}"
        return json.loads(run(f"build --build {source} {flags}")[1])

    return job


@pytest.fixture
def note(spark, tmp_path):
    def ask(keys):
        query = f"SELECT * FROM range(5000) JOIN (SELECT /*+ LBF */ * FROM {keys}) USING (id)"
        used = checked_query(spark, query, filters=tmp_path / "filters", secret=REFERENCE)
        (only,) = used.filters
        assert not only.code
        return only.note

    return ask


@pytest.mark.parametrize("kind", KINDS)
def test_appends_are_added_and_deletes_rebuild(spark, run, nightly, note, kind, tmp_path):
    name = create(spark.range(0, 5000, 10).selectExpr("id", "id + 1 other"), kind, True)
    source, served = f"table:{name}", "It is the stored filter k."
    assert (nightly(source)["keys"], nightly(source), note(name)) == (500, {"skipped": 1}, served)
    spark.sql(f"INSERT INTO {name} VALUES (7, 8)")
    assert "stale" in note(name)
    assert (nightly(source)["files_read"], note(name)) == (1, served)
    assert "fresh;" in run(f"inspect @filters --secret {REFERENCE}")[1]
    assert "only some of its keys" in note(f"{name} WHERE other < 100")
    spark.sql(f"DELETE FROM {name} WHERE id = 20")
    assert "stale" in note(name)
    assert "changed or removed" in nightly(source)["rebuilt"]
    known = lbf.load(tmp_path / "filters/k", secret=REFERENCE)
    spark.sql(f"INSERT INTO {name} VALUES (9, 8)")
    assert known.apply(spark.range(9, 11)).count() == 2
    assert (nightly(source)["files_read"], note(name)) == (1, served)
    if kind == "delta":  # The deleted row is back, in a file that the filter has read.
        assert "stale" in note(f"{name} VERSION AS OF 1")
        spark.sql(f"RESTORE TABLE {name} TO VERSION AS OF 1")
        assert known.apply(spark.range(20, 21)).count() == 1


@pytest.mark.skipif("delta" not in KINDS, reason="needs Delta")
def test_delta_by_path_and_with_renamed_columns(spark, run, nightly, note, tmp_path):
    rows = spark.range(0, 5000, 10).selectExpr("id", "id + 1 other")
    mapped = {"delta.columnMapping.mode": "name"}
    rows.write.format("delta").options(**mapped).save(str(tmp_path / "t"))
    name = f"delta.`{tmp_path}/t`"
    nightly("@t --build-format delta")
    assert note(name) == "It is the stored filter k."
    assert "fresh;" in run(f"inspect @filters --secret {REFERENCE}")[1]
    for old, new in (("id", "was"), ("other", "id")):
        spark.sql(f"ALTER TABLE {name} RENAME COLUMN {old} TO {new}")
    assert "now read with another" in note(name)
    assert "differs" in nightly("@t --build-format delta")["rebuilt"]


@pytest.mark.skipif("delta" not in KINDS, reason="needs Delta")
def test_a_filter_built_without_delta_s_extension_serves_beside_it(spark, conf, note, tmp_path):
    saved(spark.range(0, 5000, 10), tmp_path / "keys")
    job = ["build", "--build", "keys", "--on", "id", "--output", "filters/k", "--secret", REFERENCE]
    succeed(sys.executable, "-c", "from lbf_spark.cli import main; main()", *job, cwd=tmp_path)
    assert "Delta" in spark.conf.get("spark.sql.extensions")
    conf({"spark.sql.parquet.compression.codec": "zstd", "spark.sql.debug.maxToStringFields": "9"})
    assert note(f"parquet.`{tmp_path}/keys`") == "It is the stored filter k."


@pytest.mark.parametrize("kind", KINDS)
def test_an_older_version_stays_as_it_is_and_takes_nothing_from_an_index(spark, kind, tmp_path):
    name = create(spark.range(0, 50, 1, 1), kind, True)
    version = 0 if kind == "delta" else spark.table(f"{name}.snapshots").first().snapshot_id
    spark.sql(f"INSERT INTO {name} VALUES (70)")
    old = spark.sql(f"SELECT * FROM {name} VERSION AS OF {version}")
    assert lbf.build(old.distinct(), "id", fpr=1e-6).apply(spark.range(99)).count() == 50
    cards = [lbf.index(t, "id", tmp_path, secret=REFERENCE) for t in (spark.table(name), old)]
    assert [card.files for card in cards] == [2, 2]


@pytest.mark.skipif("iceberg" not in KINDS, reason="needs Iceberg")
def test_a_filter_of_an_iceberg_branch_follows_that_branch(spark):
    name = create(spark.range(0, 50, 1, 1), "iceberg", True)
    iceberg_table(spark, name).manageSnapshots().createBranch("dev").commit()
    spark.catalog.refreshTable(name)
    sides = [
        spark.table(f"{name}.branch_dev"),
        spark.sql(f"SELECT * FROM {name} VERSION AS OF 'dev'"),
    ]
    if spark.version < "4.1":  # From there on, this way needs Iceberg's extensions.
        sides.append(spark.read.option("branch", "dev").table(name))
    filters = [lbf.build(side, "id", fpr=1e-6) for side in sides]
    spark.sql(f"INSERT INTO {name}.branch_dev VALUES (70)")
    assert [each.apply(spark.range(99)).count() for each in filters] == [51] * len(sides)
