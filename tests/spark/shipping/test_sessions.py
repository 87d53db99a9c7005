"""Long-lived and shared sessions, storage, and executors that fail."""

import gc
import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from pyspark.sql import functions as F
from support import REFERENCE, SECRET, killing

import lbf_spark as lbf
from lbf_spark.built.building.builder import BuildSide, build_keys
from lbf_spark.built.probe.engines import JvmEngine
from lbf_spark.display.progress import Progress
from lbf_spark.filter.keys.encoding import Field
from lbf_spark.filter.learning.routing import Routing
from lbf_spark.filter.options import Options
from lbf_spark.secret import resolve
from lbf_spark.spark.shipping import artifacts

cluster = pytest.mark.cluster


def forced(spark, step, engine):
    build = spark.range(0, 600, step, 1)
    joined = lbf.join(
        spark.range(600, numPartitions=1),
        build,
        "id",
        force=True,
        prune="left",
        engine=engine,
        model=None,  # Asks for a built filter, which is what gets shipped.
    )
    return sorted(row.id for row in joined.collect()) == list(range(0, 600, step))


def test_threads_share_a_session(spark):
    with ThreadPoolExecutor(4) as pool:
        assert all(
            pool.map(lambda step: forced(spark, step, ["jvm", "pandas"][step % 2]), range(2, 8))
        )


def held(spark):
    context = spark.sparkContext
    assert forced(spark, 2, "pandas")  # Each such join clears away the files of dead ones.
    gc.collect()
    while context._gateway._gateway_client.finalizer_deque:  # Py4J tells the JVM in its own time.
        time.sleep(0.1)
    context._jvm.System.gc()
    time.sleep(1)
    inner = context._jsc.sc()
    memory = inner.getExecutorMemoryStatus().values().head()
    return {
        "broadcast memory": (memory._1() - memory._2()) // 4096,
        # getPersistentRDDs() would return a strong copy, which keeps alive what it counts.
        "pins": inner.persistentRdds().size(),
        "added files": len(context.listFiles) + inner.listJars().size(),
        "temp files": len(os.listdir(artifacts.scratch())) + len(os.listdir(context._temp_dir)),
    }


def test_32_joins_leave_nothing_behind(spark, monkeypatch):
    shipped, ship = [], JvmEngine.__init__

    def ship_and_watch(engine, *arguments):  # These filters are too small to show in memory.
        ship(engine, *arguments)
        shipped.append(spark._jvm.java.lang.ref.WeakReference(engine._broadcast))

    monkeypatch.setattr(JvmEngine, "__init__", ship_and_watch)
    assert forced(spark, 2, "jvm")
    *_, before = (held(spark) for _ in range(3))
    with ThreadPoolExecutor(2) as pool:
        assert all(
            pool.map(lambda n: forced(spark, 2 + n, "pandas" if n % 8 == 0 else "jvm"), range(32))
        )
    for _ in range(30):  # Spark's cleaner works in the background.
        grown = {kind: max(0, count - before[kind]) for kind, count in held(spark).items()}
        grown["broadcasts"] = sum(not reference.refersTo(None) for reference in shipped)
        if sum(grown.values()) <= 10:
            break
    assert len(shipped) > 26
    assert sum(grown.values()) <= 10, grown

    @F.udf("string")
    def worker_state(_):
        import sys

        gc.collect()
        return str(len(getattr(sys.modules.get("lbf_spark.built.probe.worker"), "_opened", ())))

    assert {
        row[0] for row in spark.range(4, numPartitions=4).select(worker_state("id")).collect()
    } <= {"0", "1"}


@pytest.mark.classic
def test_save_and_load_through_a_hadoop_file_system(spark, conf, tmp_path):
    conf({"fs.viewfs.mounttable.lake.link./filters": tmp_path.as_uri()})
    path = "viewfs://lake/filters/a b/ids.lbf"
    for keys in ([1], [2]):
        lbf.from_keys(keys, fpr=1e-8, secret=REFERENCE).save(path)
    assert lbf.load(path, secret=REFERENCE).contains([1, 2]).tolist() == [False, True]
    assert [file.name for file in tmp_path.glob("a b/[!.]*")] == ["ids.lbf"]
    with pytest.raises(lbf.LbfError, match="Can't read"):
        lbf.load("viewfs://lake/filters/none", secret=REFERENCE)


def test_file_and_callable_secrets_reach_the_executors(spark, engine, tmp_path):
    (tmp_path / "secret").write_text(SECRET + "\n")
    for source in (f"file:{tmp_path}/secret", lambda: b"\n" + bytes(range(31))):
        built = lbf.from_keys(range(10), fpr=1e-8, secret=source)
        assert built.apply(spark.range(99), "id", engine=engine).count() == 10


def test_a_variable_set_after_launch_works_in_local_mode(spark, engine, monkeypatch):
    monkeypatch.setenv("LBF_SECRET", "n" * 32)
    assert lbf.from_keys([1], fpr=1e-8).apply(spark.range(9), "id", engine=engine).count() == 1


@cluster
@pytest.mark.parametrize(
    ("name", "message"), [("LBF_TEST_SECRET", "Wrong secret"), ("LBF_OTHER", "is not set")]
)
def test_a_wrong_or_missing_secret_on_the_executors_is_an_error(
    spark, monkeypatch, distributed, name, message
):
    monkeypatch.setenv(name, "only-the-driver-has-this-secret-value")
    for engine in ("jvm", "pandas"):
        with pytest.raises(Exception, match=message):
            lbf.from_keys([1], secret=f"env:{name}").apply(
                spark.range(9), "id", engine=engine
            ).count()
    with pytest.raises(lbf.LbfError, match=message):
        lbf.build(spark.range(50_000), "id", secret=f"env:{name}", model=None)


@cluster
@pytest.mark.skipif(not os.path.exists("/proc"), reason="Finds the executor through /proc.")
@pytest.mark.parametrize("phase", ["build", "probe"])
def test_a_killed_executor_gives_the_right_result_or_a_loud_failure(
    spark, tmp_path, distributed, phase
):
    armed, marker = tmp_path / "armed", tmp_path / "killed"
    deadly = killing(str(marker), str(armed))("id").alias("id")
    probe, build = spark.range(70_000), spark.range(0, 70_000, 7)
    if phase == "build":
        # Below `build`, which would keep the keys first, so that the kill lands in the fill itself.
        side = BuildSide(build.select(deadly.alias("c0")), Routing((Field("id", "bigint"),)))
        side.sample()
        armed.touch()
        structure = build_keys(side, None, Options(model=None), resolve(None), Progress())
        assert structure.contains(range(0, 70_000, 7)).all()
    else:
        joined = lbf.join(probe.select(deadly), build, "id", force=True, prune="left")
        armed.touch()
        assert joined.count() == 10_000
    assert marker.exists()


@pytest.mark.classic
def test_a_failed_rename_loses_no_filter(spark, conf, tmp_path, monkeypatch):
    def as_hadoop_fails(_, system, source, target):
        system.delete(target, False)
        raise OSError("injected")

    conf({"fs.viewfs.mounttable.sea.link./filters": tmp_path.as_uri()})
    (tmp_path / "a b").mkdir()
    monkeypatch.setattr(artifacts, "scratch", lambda: tmp_path / "a b")
    path = "viewfs://sea/filters/f"
    lbf.from_keys([1], secret=REFERENCE).save(path)
    assert lbf.load(path, secret=REFERENCE).contains([1]).all()
    monkeypatch.setattr("lbf_spark.spark.shipping.storage._rename_over", as_hadoop_fails)
    with pytest.raises(lbf.LbfError, match=r"rename \S+partial yourself"):
        lbf.from_keys([2], secret=REFERENCE).save(path)
    assert lbf.load(next(tmp_path.glob("f.*.partial")), secret=REFERENCE).contains([2]).all()


@pytest.mark.classic
def test_unpinned_threads_and_a_java_redaction_pattern(spark, monkeypatch):
    from lbf_spark.spark.shipping.secrets import _is_redacted

    monkeypatch.setenv("PYSPARK_PIN_THREAD", "false")
    monkeypatch.setattr(
        "lbf_spark.spark.runtimes.runtime.inheritable_thread_target", lambda given: given
    )
    assert lbf.build(spark.range(9), "id").report.keys == 9
    launch = spark._jsc.sc().conf()
    launch.set("spark.redaction.regex", "(?i)secret|(?i)password")
    try:
        assert [_is_redacted(spark, key) for key in ("a.PASSWORD", "a.token")] == [True, False]
    finally:
        launch.remove("spark.redaction.regex")


def test_a_filter_over_the_128_mb_message_limits_ships(spark, engine, monkeypatch):
    monkeypatch.setattr("lbf_spark.filter.backups.bloom._shape", lambda *_: (140_000_000, 2))
    monkeypatch.setattr("lbf_spark.filter.backups.bloom.Bloom.rate", 0.0)  # Slow to count.
    with lbf.from_keys(range(0, 900, 9), backup="bloom") as built:
        assert built.nbytes > 128 << 20
        assert built.apply(spark.range(900), "id", engine=engine).count() == 100
