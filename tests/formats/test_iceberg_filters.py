import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from random_lakes import iceberg_table, import_into_iceberg
from support import REFERENCE, checked_query

import lbf_spark as lbf

pytestmark = pytest.mark.server
JOIN = "SELECT * FROM ice.events RIGHT JOIN ice.keys USING (id)"


def test_iceberg_on_both_sides_with_commits_between_build_and_query(spark, run, tmp_path):
    spark.range(5000).selectExpr("id", "id * 2 v").writeTo("ice.events").create()
    spark.range(0, 5000, 10).selectExpr("id", "id + 1 other").writeTo("ice.keys").create()
    options = {"filters": tmp_path / "filters", "secret": REFERENCE}

    def ask(query=JOIN):
        (only,) = checked_query(spark, query, **options).filters
        return only.kind, only.kept, only.note

    def nightly():
        flags = f"--on id --if-stale --output @filters/k --secret {REFERENCE}"
        return "up to date" in run(f"build --build table:ice.keys {flags}")[1]

    assert (nightly(), nightly(), ask()[0]) == (False, True, "stored")
    first = spark.sql("SELECT snapshot_id FROM ice.keys.snapshots").first()[0]
    early = lbf.join(spark.table("ice.events"), spark.table("ice.keys"), "id", force=True)
    spark.sql("INSERT INTO ice.keys VALUES (7, 8)")
    assert ask() == ("exact", 501, "k is not used: stale.")
    assert early.where("v IS NOT NULL").count() == 501
    assert "stale;" in run(f"inspect @filters --secret {REFERENCE}")[1]
    assert ask(JOIN.replace("keys", f"keys VERSION AS OF {first}"))[0] == "stored"
    assert (nightly(), ask()[0]) == (False, "stored")
    spark.sql("ALTER TABLE ice.keys SET TBLPROPERTIES ('write.delete.mode' = 'merge-on-read')")
    spark.sql("DELETE FROM ice.keys WHERE id = 20")
    assert (nightly(), ask()[0]) == (False, "stored")
    deleted = JOIN.replace("ice.keys", "(SELECT id FROM ice.keys WHERE _deleted)")
    assert ask(deleted)[:2] == ("exact", 1)
    for old, new in (("id", "was"), ("other", "id")):  # The same files, and another column
        spark.sql(f"ALTER TABLE ice.keys RENAME COLUMN {old} TO {new}")
    assert "now read with another" in ask()[2]


def test_an_iceberg_import_under_an_old_name_is_another_file(spark, run, tmp_path):
    spark.sql("CREATE TABLE ice.exports (id long) USING iceberg")
    (tmp_path / "t").mkdir()

    def load(ids):
        pq.write_table(pa.table({"id": ids}), tmp_path / "t/export.parquet")
        spark.sql("TRUNCATE TABLE ice.exports")
        import_into_iceberg(spark, "ice.exports", tmp_path / "t", tmp_path / "staging")

    def nightly():
        flags = f"--on id --if-stale --output @filters/k --secret {REFERENCE}"
        return "up to date" in run(f"build --build table:ice.exports {flags}")[1]

    load([1, 2, 3])
    assert (nightly(), nightly()) == (False, False)  # A change to it would not show.
    known = lbf.load(tmp_path / "filters/k", secret=REFERENCE)
    load([4, 5, 6])
    query = "SELECT * FROM range(9) RIGHT JOIN ice.exports USING (id)"
    checked_query(spark, query, filters=tmp_path / "filters", secret=REFERENCE)
    assert known.apply(spark.range(4, 7)).count() == 3


def test_an_iceberg_import_with_split_offsets_is_not_indexed(spark, tmp_path):
    """PyIceberg's are like this one."""
    spark.sql("CREATE TABLE ice.by_python (id long) USING iceberg")
    spark.sql("INSERT INTO ice.by_python VALUES (1)")
    pq.write_table(pa.table({"id": [2]}), file := tmp_path / "f.parquet")
    jvm, table = spark._jvm, iceberg_table(spark, "ice.by_python")
    offsets = table.currentSnapshot().addedDataFiles(table.io()).iterator().next().splitOffsets()
    about = jvm.org.apache.iceberg.DataFiles.builder(table.spec()).withPath(str(file))
    about = about.withRecordCount(1).withFileSizeInBytes(file.stat().st_size)
    table.newAppend().appendFile(about.withSplitOffsets(offsets).build()).commit()
    spark.sql("REFRESH TABLE ice.by_python")
    card = lbf.index(spark.table("ice.by_python"), "id", tmp_path / "filters", secret=REFERENCE)
    assert (card.files, card.table_files) == (1, 2)
