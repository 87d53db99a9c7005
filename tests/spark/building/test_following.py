"""A filter keeps up with its table, or says that it can't."""

import os
import pickle
import random
import shutil

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.sql import Window
from pyspark.sql import functions as F
from support import MODE, REFERENCE, ROOT, job_count, saved
from work import records_read

import lbf_spark as lbf

classic = pytest.mark.classic
PROBE_ROWS = 3000


class Orders:
    """Files of 100 keys each, which are multiples of 3. All have one size and one time."""

    def __init__(self, spark, home):
        self.spark, self.path, self.file = spark, home / "orders", home / "orders.lbf"
        self.path.mkdir()
        self.items = saved(spark.range(PROBE_ROWS).toDF("k"), home / "items")
        self.items_path = home / "items"
        self.write("a", 0)

    def write(self, name, block, kind="int64"):
        keys = pa.array(range(300 * block, 300 * block + 300, 3), kind)
        file = self.path / f"{name}.parquet"
        file.parent.mkdir(exist_ok=True)
        pq.write_table(pa.table({"k": keys}), file, compression="none", use_dictionary=False)
        os.utime(file, (1e9, 1e9))

    def read(self):
        return self.spark.read.parquet(str(self.path))

    def stored(self, frame=None, **options):
        built = lbf.build(frame or self.read(), "k", secret=REFERENCE, fpr=1e-6, **options)
        built.save(self.file)
        return self.loaded()

    def loaded(self, **options):
        return lbf.load(self.file, secret=REFERENCE, **options)

    def kept(self, known, **options):
        return keys_of(known.apply(self.items, **options))


def keys_of(frame):
    return {row.k for row in frame.collect()}


def blocks(*numbers):
    return {key for block in numbers for key in range(300 * block, 300 * block + 300, 3)}


@pytest.fixture
def orders(spark, tmp_path):
    return Orders(spark, tmp_path)


def test_every_use_passes_the_keys_of_a_new_file(spark, orders, caplog):
    known = orders.stored()
    orders.write("b", 1)
    known.register("is_order")
    uses = [
        known.apply(orders.items, engine="jvm"),
        known.apply(orders.items, engine="pandas"),
        orders.items.where(known.udf()("k")),
        orders.items.where("is_order(k)"),
        known.read_parquet(orders.items_path),
        pickle.loads(pickle.dumps(known)).apply(orders.items),
    ]
    assert [keys_of(each) for each in uses] == [blocks(0, 1)] * len(uses)
    assert set(known.apply(pa.table({"k": range(999)}))["k"].to_pylist()) == blocks(0, 1)
    assert caplog.text.count("A rebuild is due") == (0 if MODE == "connect" else 2)  # Two filters
    assert known.contains([3, 303]).tolist() == [True, False]
    assert orders.kept(orders.loaded(as_built=True)) == blocks(0)


@classic
def test_an_unchanged_table_costs_no_job_and_a_changed_one_only_its_new_files(spark, orders):
    for block in range(1, 8):
        orders.write(f"b{block}", block)
    known, jobs = orders.stored(), job_count(spark)
    known.apply(orders.items)
    assert job_count(spark) == jobs
    orders.write("z", 9)
    assert records_read(spark, lambda: known.apply(orders.items)) == 100
    assert orders.kept(known) == blocks(*range(8), 9)


@classic
@pytest.mark.parametrize("seed", range(*map(int, os.getenv("LBF_TEST_STALE", "0:5").split(":"))))
def test_no_random_history_of_a_table_loses_a_key(spark, orders, tmp_path, monkeypatch, seed):
    dice = random.Random(seed)
    monkeypatch.setattr("lbf_spark.built.sources.following.KEYS_AT_ONCE", dice.choice([150, 10**6]))
    options = {"secret": REFERENCE, "growth": dice.choice([None, 2]), "fpr": 1e-6}
    where = dice.choice(["true", "true", "k % 2 = 0"])

    def side():
        return orders.read().where(where)

    def files():
        return sorted(orders.path.glob("*.parquet"))

    def restore():
        """As tar does, with the sizes and times of the backup."""
        shutil.rmtree(orders.path)
        shutil.copytree(tmp_path / "backup", orders.path)

    steps = {
        "append": lambda: orders.write(f"n{dice.random()}", dice.randrange(10)),
        "overwrite": lambda: orders.write(dice.choice(files()).stem, dice.randrange(10)),
        "remove": lambda: len(files()) > 1 and dice.choice(files()).unlink(),
        "restore": restore,
        "refresh": lambda: lbf.refresh(side(), "k", orders.file, **options),
    }
    shutil.copytree(orders.path, tmp_path / "backup")
    orders.write("a", 5)
    known = lbf.refresh(side(), "k", orders.file, **options)
    for step in dice.choices(list(steps), k=4):
        print(step)
        steps[step]()
        known = dice.choice([known, orders.loaded()])
        kept = orders.kept(known, engine=dice.choice(["jvm", "jvm", "pandas"]))
        assert keys_of(side()) <= kept <= blocks(*range(10))


@classic
def test_a_pattern_a_catalog_s_table_and_a_wider_type_are_followed(spark, orders):
    orders.write("a", 0, "int32")
    by_pattern = orders.stored(spark.read.parquet(f"{orders.path}/*.parquet"))
    orders.read().withColumn("p", F.lit(0)).write.partitionBy("p").saveAsTable("followed")
    by_name = lbf.build(spark.table("followed").where("p < 5"), "k", fpr=1e-6)
    try:
        spark.newSession().sql("INSERT INTO followed VALUES (7, 1)")
        assert orders.kept(by_name) == blocks(0) | {7}
    finally:
        spark.sql("DROP TABLE followed")
    (orders.path / "a.parquet").unlink()
    orders.write("b", 1, "int64")
    assert orders.kept(by_pattern) == blocks(0, 1)


@classic
@pytest.mark.parametrize("is_computed", [False, True])
@pytest.mark.parametrize("form", ["two patterns", "SQL"])
def test_a_pattern_that_spark_forgets_is_followed(spark, orders, form, is_computed):
    orders.write("day1/a", 1)
    orders.write("month1/a", 2)
    orders.write("month1/b", 3)
    if form == "SQL":
        side = spark.sql(f"SELECT * FROM parquet.`{orders.path}/day*` t")
    else:
        side = spark.read.parquet(f"{orders.path}/day*", f"{orders.path}/month*")
    known = orders.stored(side.distinct() if is_computed else side)
    assert orders.kept(known) == keys_of(side)
    orders.write("day2/a", 4)
    if is_computed:
        with pytest.raises(lbf.LbfError, match="has changed"):
            orders.kept(known)
    else:
        assert orders.kept(known) == keys_of(side) | blocks(4)


@classic
@pytest.mark.parametrize(
    ("was", "now"),
    [
        ("int(id) k", ["id + 1099511627776 K", "int(id) + 50 k"]),
        ("CAST(id AS decimal(2,0)) k", ["CAST(id + 500 AS decimal(9,0)) k"]),
    ],
)
def test_new_orc_files_are_read_in_their_own_types(spark, orders, tmp_path, was, now):
    path, numbers = str(tmp_path / "orc"), spark.range(0, 20, 1, 1)
    numbers.selectExpr(was).write.orc(path)
    known = orders.stored(spark.read.orc(path))
    for column in now:
        numbers.selectExpr(column).write.orc(path, mode="append")
    probe = spark.read.schema("k long").orc(path)
    assert known.apply(probe).count() == 20 + 20 * len(now)


@classic
def test_a_redefined_view_and_swapped_partitions_are_noticed(spark, orders):
    orders.write("live/a", 1)
    orders.write("next/a", 2)
    spark.sql("CREATE TABLE swapped (k long, s string) USING parquet PARTITIONED BY (s)")
    try:
        for name in ("live", "next"):
            place = f"LOCATION '{orders.path}/{name}'"
            spark.sql(f"ALTER TABLE swapped ADD PARTITION (s='{name}') {place}")
        spark.sql("CREATE VIEW live AS SELECT k FROM swapped WHERE s = 'live'")
        of_view, computed = (
            lbf.build(t, "k", fpr=1e-6)
            for t in (spark.table("live"), spark.table("live").distinct())
        )
        for name, other in (("live", "next"), ("next", "live")):
            place = f"LOCATION '{orders.path}/{other}'"
            spark.sql(f"ALTER TABLE swapped PARTITION (s='{name}') SET {place}")
        assert orders.kept(of_view) >= blocks(2)
        with pytest.raises(lbf.LbfError, match="has changed"):
            orders.kept(computed)
        spark.sql("ALTER VIEW live AS SELECT k FROM swapped")
        with pytest.raises(lbf.LbfError, match="has been redefined"):
            orders.kept(of_view)
    finally:
        spark.sql("DROP VIEW IF EXISTS live")
        spark.sql("DROP TABLE swapped")


@classic
def test_a_stream_s_folder_and_a_partition_of_a_new_type_are_followed(spark, orders, tmp_path):
    def stream():
        writer = spark.readStream.schema("k long").parquet(str(orders.path)).writeStream
        writer = writer.option("checkpointLocation", str(tmp_path / "state"))
        writer.trigger(availableNow=True).start(str(tmp_path / "sink")).awaitTermination()

    stream()
    known = orders.stored(spark.read.parquet(str(tmp_path / "sink")))
    orders.write("b", 1)
    stream()
    assert orders.kept(known) == blocks(0, 1)
    shutil.rmtree(orders.path)
    orders.path.mkdir()
    orders.write("p=1/a", 0)
    known = orders.stored(orders.read().where("p = '1'"))
    orders.write("p=late/a", 2)
    assert orders.kept(known) >= blocks(0)


@classic
def test_no_filter_is_saved_among_its_table_s_files(spark, orders):
    by_pattern = spark.read.parquet(f"{orders.path}/*.parquet")
    for side in (orders.read(), orders.read().distinct(), by_pattern):
        with pytest.raises(lbf.LbfError, match="inside the table"):
            orders.stored(side).save(orders.path / "f.lbf")


@classic
def test_added_keys_and_features_still_count(spark, orders):
    grown = orders.stored(growth=1).add([1])
    probe = orders.items.withColumn("f", F.col("k") % 3).localCheckpoint()
    featured = lbf.build(orders.read(), "k", probe=probe, features=["f"], fpr=1e-6)
    orders.write("b", 1)
    assert orders.kept(grown) == blocks(0, 1) | {1}
    assert keys_of(featured.apply(probe)) == blocks(0, 1)


@classic
def test_a_cache_that_is_older_than_its_files_loses_nothing(orders):
    cached = orders.read().cache()
    cached.count()
    orders.write("a", 1)
    known = orders.stored(cached)
    in_this_job = lbf.build(orders.read(), "k", fpr=1e-6)
    cached.unpersist()
    assert orders.kept(known) == orders.kept(in_this_job) == blocks(0, 1)


@classic
def test_a_computed_side_is_refused_once_its_files_change(spark, orders):
    few = spark.createDataFrame([(3,), (303,)], "k long")
    known = orders.stored(orders.read().groupBy("k").count().join(few, "k"))
    assert orders.kept(known) == {3}
    orders.write("b", 1)
    for use in (lambda: orders.kept(known), known.udf, lambda: known.register("f")):
        with pytest.raises(lbf.LbfError, match=r"orders, which has changed.*as_built=True"):
            use()
    assert orders.kept(orders.loaded(as_built=True)) == {3}


def test_a_source_that_cannot_be_checked_is_refused_once_loaded(orders):
    side = orders.read().localCheckpoint()
    assert orders.kept(lbf.build(side, "k", fpr=1e-6)) == blocks(0)
    with pytest.raises(lbf.LbfError, match=r"whether it is stale.*as_built=True"):
        orders.kept(orders.stored(side))
    known = orders.stored()
    shutil.rmtree(orders.path)
    with pytest.raises(lbf.LbfError, match=r"can't be read here.*as_built=True"):
        orders.kept(known)
    assert orders.kept(orders.stored(orders.spark.range(3).toDF("k"))) == {0, 1, 2}


@classic
def test_only_a_side_that_gives_the_same_keys_again_is_built(orders):
    rows = orders.read().withColumn("v", F.col("k") % 7)
    numbered = rows.withColumn("n", F.row_number().over(Window.partitionBy("v").orderBy("k")))
    for side, cause in [
        (rows.limit(5), "a Limit step"),
        (rows.sample(0.5), "a Sample step"),
        (rows.where(F.rand() < 0.5), "the function rand"),
        (rows.dropDuplicates(["v"]), "dropDuplicates"),
        (rows.groupBy("v").agg(F.first("k").alias("k")), "the function first"),
        (numbered.where("n = 1"), "row_number"),
    ]:
        with pytest.raises(lbf.LbfError, match=f"depends on {cause}.*localCheckpoint"):
            lbf.build(side, "k")
    assert lbf.build(numbered.where("n = 1").withColumn("u", F.rand()), "v").report.keys == 7
    assert lbf.build(rows.dropDuplicates(["v"]).union(rows), "v").report.keys == 7
    clause = orders.spark.sql(
        "WITH l AS (SELECT * FROM {n}) SELECT v FROM l WHERE n = 1", n=numbered
    )
    assert lbf.build(clause, "v").report.keys == 7


@classic
def test_a_text_file_that_the_job_had_to_tidy_is_still_checked(orders, run, tmp_path):
    (tmp_path / "ids.csv").write_text("Wanted ids\n\nk;v\n3;a\n", "utf-16")
    flags = f"--on k --probe @items --output @orders.lbf --fpr 1e-6 --secret {REFERENCE}"
    assert run(f"build --build @ids.csv {flags}")[0] == 0
    assert orders.kept(orders.loaded()) == {3}
    (tmp_path / "ids.csv").write_text("Wanted ids\n\nk;v\n4;a\n", "utf-16")
    with pytest.raises(lbf.LbfError, match=r"ids\.csv, which has changed"):
        orders.kept(orders.loaded())


@classic
def test_refresh_replaces_only_a_filter_that_it_can_open(orders):
    orders.stored()
    newer = bytearray(orders.file.read_bytes())
    newer[8] += 1
    for content in (b"id,amount\n1,2\n", b"", bytes(newer), bytes(newer[:99])):
        orders.file.write_bytes(content)
        with pytest.raises(lbf.LbfError, match="is left as it is"):
            lbf.refresh(orders.read(), "k", orders.file, secret=REFERENCE)
        assert orders.file.read_bytes() == content
    shutil.copy(ROOT / "tests/data/v2-exact-grown.lbf", orders.file)
    assert "older" in lbf.refresh(orders.read(), "k", orders.file, secret=REFERENCE).rebuilt
    assert orders.file.read_bytes()[8] == 3
    with pytest.raises(lbf.LbfError, match="inside the table"):
        lbf.refresh(orders.read(), "k", orders.path / "f.lbf", secret=REFERENCE)
    assert keys_of(orders.read()) == blocks(0)
