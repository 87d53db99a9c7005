"""Both engines and `contains` give one answer for every key, false positives included."""

import os
from datetime import date, datetime, timedelta
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as F
from saved_filters import SAVED, members
from sklearn.ensemble import GradientBoostingClassifier
from sklearn.naive_bayes import GaussianNB
from support import (
    MODE,
    REFERENCE,
    ROOT,
    at_most,
    clustered_ints,
    damaged,
    patchwork,
    physical_plan,
    words,
)
from vectors import CMAC_KEY, CMAC_VECTORS, HKDF_VECTOR

import lbf_spark as lbf
from lbf_spark.built.building.filling import fill
from lbf_spark.built.probe import engines
from lbf_spark.filter.building import Recipe
from lbf_spark.filter.keys.encoding import Field
from lbf_spark.filter.learning.routing import Routing
from lbf_spark.filter.options import Options
from lbf_spark.filter.structure import Structure
from lbf_spark.secret import resolve
from lbf_spark.spark import session
from lbf_spark.spark.runtimes import classic
from lbf_spark.spark.shipping import java as jars


def mixed(count, seed, member):
    random = np.random.default_rng(seed)
    return {
        "raw": [random.bytes(length) for length in random.integers(0, 40, count)],
        "id": clustered_ints(count, seed, member),
        "day": [date(2020, 1, 1) + timedelta(int(n)) for n in random.integers(0, 900, count)],
        "at": [
            datetime(1960, 1, 1) + timedelta(microseconds=int(n))
            for n in random.integers(0, 2**51, count)
        ],
        "size": random.normal(member, 1, count),
        "price": pa.array(
            [Decimal(int(n)) / 100 for n in random.integers(-(10**6), 10**6, count)],
            pa.decimal128(9, 2),
        ),
        "word": words(count, seed, member),
    }


def long_words(count, seed, member):
    return {
        "key": [
            word * (1 + 20 * (i % 50 == 0)) if i % 97 else word[: i % 3]
            for i, word in enumerate(words(count, seed, member))
        ]
    }


def numbers(count, seed, member):
    return {"key": clustered_ints(count, seed, member)}


def assert_one_answer(spark, tmp_path, built, queries, which=("jvm", "pandas")):
    pq.write_table(
        queries.append_column("row", pa.array(range(len(queries)))), tmp_path / "q.parquet"
    )
    frame = spark.read.parquet(str(tmp_path / "q.parquet"))
    expected = np.flatnonzero(built.contains(queries)).tolist()
    for engine in which:
        kept = built.apply(frame, queries.column_names, engine=engine).select("row").collect()
        assert sorted(row.row for row in kept) == expected, engine


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (numbers, {"backup": "fuse"}),
        (numbers, {"backup": "bloom", "model": GradientBoostingClassifier(n_estimators=5)}),
        (numbers, {"backup": "fuse", "fpr": 1e-7, "model": None}),
        (numbers, {"backup": "fuse", "fpr": 0.7, "model": None}),
        (long_words, {"backup": "cuckoo"}),
        (mixed, {"backup": "bloom"}),
    ],
)
def test_one_answer_for_every_key(spark, tmp_path, monkeypatch, make, options):
    monkeypatch.setattr("lbf_spark.filter.building.SHARD_KEYS", 3000)
    keys, others = pa.table(make(6000, 1, True)), pa.table(make(6000, 3, False))
    built = lbf.from_keys(
        keys, negatives=make(6000, 2, False), **{"fpr": 0.02, "worst_case_fpr": 0.7} | options
    )
    assert built.report.shards == 2
    assert built.report.regions > 1 or "model" in options
    assert built.contains(keys).all()
    assert_one_answer(spark, tmp_path, built, pa.concat_tables([keys, others]))


@pytest.mark.parametrize("name", SAVED)
def test_both_engines_read_every_format(spark, tmp_path, name):
    keys = members(name) + members(name, False)
    columns = list(zip(*keys, strict=True)) if "forest" in name else [keys]
    loaded = lbf.load(ROOT / "tests/data" / f"{name}.lbf", secret=REFERENCE)
    assert_one_answer(spark, tmp_path, loaded, pa.table(columns, names=list("ab")[: len(columns)]))


@pytest.mark.parametrize("seed", [0, 1, 2, 3])
def test_exact_stretches_and_added_keys(spark, tmp_path, distributed, seed):
    keys, near = patchwork(seed)
    pq.write_table(pa.table({"key": keys}), tmp_path / "keys")
    pq.write_table(pa.table({"k": near[:300]}), tmp_path / "new")
    built = lbf.build(spark.read.parquet(str(tmp_path / "keys")), "key", growth=0.2)
    assert (built.report.keys, built.report.stretches > 2) == (len(keys), True)
    grown = built.add(spark.read.parquet(str(tmp_path / "new")), "k")
    assert grown.contains(np.append(keys, near[:300])).all()
    assert_one_answer(spark, tmp_path, grown, pa.table({"key": np.append(keys, near)}))


@pytest.mark.classic
def test_each_engine_counts_drift_alike(spark, tmp_path, engine):
    built = lbf.from_keys(words(9000, 1, True), negatives=words(9000, 2, False), fpr=0.005)
    traffic = pa.table({"key": [*words(9000, 3, True), None]})
    built.contains(traffic)
    here = built.metrics
    pq.write_table(traffic, tmp_path / "t")
    built.apply(spark.read.parquet(str(tmp_path / "t")), engine=engine).count()
    assert built.metrics.shuffle_bytes_saved > 0
    assert (built.metrics.expected_fpr, built.metrics.has_drifted) == (here.expected_fpr, True)


def java_prober(spark, data):
    engines.choose(spark, "jvm")
    prober = jars._loaders[spark].loadClass("lbfspark.file.Prober")
    (open_file,) = (c for c in prober.getConstructors() if "String" in c.toString())
    arguments = classic.java_array(spark, spark._jvm.java.lang.Object, [data, REFERENCE])
    return open_file.newInstance(arguments)


@pytest.mark.classic
@pytest.mark.parametrize("seed", range(3))
def test_both_languages_skip_by_the_same_spans_and_those_hold_every_key(spark, seed):
    def are_within(spans, values):
        return ((spans[:, :1] <= values) & (values <= spans[:, 1:])).any(axis=0)

    random = np.random.default_rng(seed)
    starts = random.integers(-(2**62), 2**62, 4)
    keys = np.append(
        starts[0] + np.arange(0, 9000, 2), starts[1:, None] + random.integers(2**50, size=(3, 4000))
    )
    others = random.integers(-(2**63), 2**63 - 1, 20_000)
    built = lbf.from_keys(keys, negatives=others, secret=REFERENCE)
    spans = built._structure.spans
    in_java = np.array(list(java_prober(spark, built._structure.data).spans())).reshape(-1, 2)
    edges = np.concatenate([spans.ravel() + step for step in (-1, 0, 1)])
    tried = np.concatenate([keys, others, edges])
    assert (are_within(spans, tried) == are_within(in_java, tried)).all()
    assert are_within(spans, tried[built.contains(tried)]).all()
    assert are_within(spans, others).mean() < 0.5


@pytest.mark.classic
@pytest.mark.parametrize("name", SAVED)
def test_the_java_reader_survives_damage_under_a_valid_mac(spark, name):
    good = lbf.load(ROOT / "tests/data" / f"{name}.lbf", secret=REFERENCE)._structure
    random, refused = np.random.default_rng(0), 0
    for _ in range(int(os.environ.get("LBF_TEST_FUZZ", 150))):
        try:
            prober = java_prober(spark, damaged(good, random))
            for key in members(name)[::600]:
                for column, value in enumerate(key if isinstance(key, tuple) else [key]):
                    prober.set(column, value.encode() if isinstance(value, str) else value)
                prober.containsLoaded()
        except Exception as error:
            assert "lbf-spark error" in str(error) + session.gist(error)
            assert "OutOfMemory" not in str(error)
            refused += 1
    assert refused > 10


@pytest.mark.classic
def test_the_java_primitives_give_the_published_vectors(spark):
    engines.choose(spark, "jvm")
    loader, java = jars._loaders[spark], spark._jvm.java
    arguments = classic.java_array(spark, java.lang.Object, [CMAC_KEY])
    cmac = loader.loadClass("lbfspark.crypto.Cmac").getConstructors()[0].newInstance(arguments)
    for message, tag in CMAC_VECTORS.items():
        cmac.ofBytes(message, len(message))
        halves = [cmac.getClass().getField(half).get(cmac) for half in ("low", "high")]
        assert np.array(halves, "<i8").tobytes().hex() == tag
    arguments = classic.java_array(spark, java.lang.Object, [cmac])
    batch = (
        loader.loadClass("lbfspark.crypto.CmacBatch").getConstructors()[0].newInstance(arguments)
    )
    for message in CMAC_VECTORS:
        buffer = java.nio.ByteBuffer.wrap(message).order(java.nio.ByteOrder.LITTLE_ENDIAN)
        batch.add(buffer, len(message))
    count = batch.run()
    halves = [batch.getClass().getField(half).get(batch)[:count] for half in ("lows", "highs")]
    tags = np.array([list(half) for half in halves], "<i8").T
    assert [tag.tobytes().hex() for tag in tags] == list(CMAC_VECTORS.values())
    hkdf = next(
        m for m in loader.loadClass("lbfspark.crypto.Keyring").getMethods() if m.getName() == "hkdf"
    )
    arguments = classic.java_array(spark, java.lang.Object, [*HKDF_VECTOR[:3], 32])
    assert bytes(hkdf.invoke(None, arguments)) == HKDF_VECTOR[3]


def test_a_classifier_that_cannot_be_compiled_runs_on_pandas(spark, tmp_path):
    keys = pa.table(long_words(2000, 1, True))
    built = lbf.from_keys(keys, negatives=long_words(2000, 2, False), model=GaussianNB())
    assert_one_answer(spark, tmp_path, built, keys, ["auto"])
    with pytest.raises(lbf.LbfError, match="runs only in Python"):
        built.apply(spark.sql("SELECT 'a' AS key"), engine="jvm")


def test_without_the_jar_auto_uses_pandas_and_jvm_says_what_is_missing(spark, monkeypatch):
    monkeypatch.setattr(jars, "_probe_jar", lambda: None)
    built = lbf.from_keys([1])
    assert "EvalPython" in physical_plan(built.apply(spark.range(3), "id"))
    with pytest.raises(lbf.LbfError, match="without javac"):
        built.apply(spark.range(3), "id", engine="jvm")


@pytest.mark.parametrize("backup", ["cuckoo", "fuse"])
def test_a_build_on_the_executors(spark, distributed, backup):
    probe = spark.range(400_000).selectExpr("id AS k")
    keys = spark.range(0, 60_000, 3).selectExpr("explode(array(id, id)) AS k")
    built = lbf.build(keys, "k", probe=probe.where("k % 7 = 0"), backup=backup, secret=REFERENCE)
    assert (built.report.keys, built.report.regions > 1, built.report.shards > 3) == (
        20_000,
        True,
        True,
    )
    found = built.contains(np.arange(400_000))
    assert found[:60_000:3].all()
    assert (found.sum() - 20_000) / 380_000 <= at_most(0.012, 380_000)


@pytest.mark.classic
@pytest.mark.parametrize(
    ("rows", "distinct", "fpr"),
    [
        (30_000, 30_000, 0.01),
        (9000, 9000, 0.5),
        (9000, 9000, 0.7),
        (9000, 7, 2e-9),
        (300_000, 3900, 0.003),
    ],
)
def test_shards_built_on_executors_match_those_built_here(spark, distributed, rows, distinct, fpr):
    frame = spark.range(rows).selectExpr(f"id % {distinct} AS c0")
    recipe = Recipe.of(Routing((Field("k", "bigint"),)), Options(fpr=fpr, backup="fuse"), distinct)
    built = fill(frame, recipe, distinct, resolve(None))
    keys = pa.table({"c0": np.arange(distinct)})
    twin = Structure.open(recipe.build_here(keys, built.keyring), built.keyring)
    assert built.test(keys).all()
    for (ours,), (theirs,) in zip(built.entries, twin.entries, strict=True):
        assert (ours.keys, ours.backup.shape) == (theirs.keys, theirs.backup.shape)
    assert built.contains(-1 - np.arange(200_000)).mean() <= at_most(fpr, 200_000)


def test_a_build_on_the_executors_keeps_a_budget_with_text_keys(spark, distributed):
    keys = spark.range(20_000).selectExpr("concat('id-', id) AS k", "id % 3 AS j")
    built = lbf.build(keys, ["k", "j"], max_bytes=30_000)
    assert 29_000 < built.nbytes <= 30_000
    assert built.apply(keys).count() == 20_000


def test_the_udf_serves_wherever_a_column_does(spark, tmp_path):
    rows = spark.range(100).selectExpr("nullif(id, 7) AS `the key`", "id % 2 AS day")
    rows.write.partitionBy("day").parquet(str(tmp_path / "t"))
    table, other = spark.read.parquet(str(tmp_path / "t")), spark.range(5).toDF("the key")
    passes = lbf.from_keys([1, 2, 3], fpr=1e-8).udf()("the key")
    joined = table.where(passes).where("day = 1").join(other, "the key")
    assert "PartitionFilters: []" not in physical_plan(joined)
    assert sorted(row[0] for row in joined.collect()) == [1, 3]
    assert table.select("day").where(~passes).count() == 97
    assert table.agg(F.count_if(passes)).first()[0] == 3
    assert dict(table.groupBy(passes).count().collect()) == {True: 3, False: 97}
    assert table.orderBy(passes.desc(), "the key").first()[0] == 1
    assert table.orderBy(passes, "the key").tail(1)[0][0] == 3
    assert table.join(spark.range(2), passes & (F.col("day") == F.col("id"))).count() == 3
    stream = spark.readStream.schema(table.schema).parquet(str(tmp_path / "t")).where(passes)
    writer = stream.writeStream.option("checkpointLocation", str(tmp_path / "state"))
    running = writer.trigger(availableNow=True).start(str(tmp_path / "out"))
    if MODE == "connect":
        with pytest.raises(Exception, match="run the stream on classic Spark"):
            running.awaitTermination()
    else:
        running.awaitTermination()
        assert spark.read.parquet(str(tmp_path / "out")).count() == 3


def test_habits(spark, conf):
    big = 2**53 + 1
    frame = spark.sql(f"SELECT explode(array(1, 2, 3, NULL, {big})) AS k").selectExpr(
        "k", "string(k) AS s"
    )
    by_number, by_text = (
        lbf.from_keys([0, 2, 3, big], fpr=1e-8),
        lbf.from_keys(["1", "2"], fpr=1e-8),
    )

    def kept(result):
        return sorted(row.k for row in result.collect())

    assert kept(frame.where(by_number.udf()("k"))) == [2, 3, big]
    assert kept(
        frame.transform(by_number.apply, "k").transform(by_text.apply, "s", engine="pandas")
    ) == [2]
    assert kept(frame.transform(by_text.apply, "s").transform(by_number.apply, "k")) == [2]
    assert kept(frame.transform(lbf.prefilter, spark.range(2), {"k": "id"}, fpr=1e-8)) == [1]
    frame.createOrReplaceTempView("habits")
    by_text.register("has_text")
    for engine in ("auto", "pandas"):
        conf({"spark.lbf.engine": engine})
        by_number.register("has_number")
        assert kept(spark.sql("SELECT * FROM habits WHERE has_number(k)")) == [2, 3, big]
    assert kept(spark.sql("SELECT * FROM habits WHERE has_text(s)")) == [1, 2]
    with pytest.raises(Exception, match="holds bigint and got string"):
        frame.where(by_number.udf()(F.col("s"))).collect()


def test_options_come_from_the_spark_conf(spark, conf):
    conf({"spark.lbf.fpr": "0.001", "spark.lbf.backup": "bloom", "spark.lbf.force": "true"})
    report = lbf.build(spark.range(5000), "id", backup="fuse").report
    assert (report.by_region[0].backup, round(report.expected_fpr, 4)) == ("fuse", 0.001)
    conf({"spark.lbf.backup": "auto"})
    assert lbf.explain(lbf.join(spark.range(9), spark.range(3), "id")).filters
    assert not lbf.explain(lbf.join(spark.range(9), spark.range(3), "id", force=False)).filters
    conf({"spark.lbf.max_byte": "1"})
    with pytest.raises(lbf.LbfError, match=r"did you mean 'spark\.lbf\.max_bytes'"):
        lbf.build(spark.range(5), "id")


def test_metrics_and_closing(spark, engine):
    with lbf.from_keys(range(10), fpr=1e-8) as built:
        kept = built.apply(spark.range(1000), "id", engine=engine)
        assert len(kept.collect()) == 10
        if MODE == "connect":
            assert built.metrics is None
            return
        assert (built.metrics.rows_in, built.metrics.rows_kept) == (1000, 10)
        assert "10 of 1,000" in built._repr_html_()
    with pytest.raises(Exception, match="destroyed"):
        kept.count()
    assert built.apply(spark.range(1000), "id", engine=engine).count() == 10
