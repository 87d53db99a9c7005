"""One Spark session for the whole run. LBF_TEST_SPARK picks local, cluster or connect."""

import os
import sys

import pytest
from support import MODE, QUICK_JVM, SECRET, short_names, takes_in

os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable, LBF_TEST_SECRET=SECRET)
os.environ.pop("LBF_SECRET", None)
LONG_LIVED_JVM = f"{QUICK_JVM} -XX:ReservedCodeCacheSize=256m -Xmn400m"


@pytest.hookimpl(tryfirst=True)  # Before -m chooses by the marks
def pytest_collection_modifyitems(config, items):
    names = short_names()
    for item in items:
        if any(takes_in(name, item.nodeid) for name in names):
            item.add_marker("short")

    def applies(item):
        if item.get_closest_marker("server"):
            return "server" in config.option.markexpr
        if item.get_closest_marker("cluster"):
            return MODE == "cluster"
        return not (MODE == "connect" and item.get_closest_marker("classic"))

    chosen = [item for item in items if applies(item)]
    config.hook.pytest_deselected(items=list({*items} - {*chosen}))
    items[:] = chosen


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    import comet
    import pyspark
    import table_formats
    from pyspark.sql import SparkSession

    home = tmp_path_factory.mktemp("spark")
    builder = SparkSession.builder.config(
        map={
            "spark.driver.memory": "2g",
            "spark.sql.shuffle.partitions": "2",
            "spark.sql.autoBroadcastJoinThreshold": "-1",
            "spark.sql.codegen.cache.maxEntries": "3000",  # Compiling is a quarter of the time.
            "spark.sql.warehouse.dir": str(home / "warehouse"),
            "spark.local.dir": str(home / "local"),
            "spark.ui.showConsoleProgress": "false",
            "spark.driver.extraJavaOptions": LONG_LIVED_JVM,
            "spark.executor.extraJavaOptions": LONG_LIVED_JVM,
        }
    )
    if jars := os.environ.get("LBF_TEST_JARS"):
        builder.config("spark.driver.extraClassPath", jars)
        builder.config(map=table_formats.settings(jars, home))
        if "comet" in jars:
            builder.config(map=comet.SETTINGS)
    if os.environ.get("LBF_TEST_CATALOG") == "hive":
        builder.enableHiveSupport().config("hive.exec.dynamic.partition.mode", "nonstrict")
        metastore = "jdbc:derby:memory:metastore;create=true"
        builder.config("spark.hadoop.javax.jdo.option.ConnectionURL", metastore)
        log = f"{LONG_LIVED_JVM} -Dderby.stream.error.file={home}/derby.log"
        builder.config("spark.driver.extraJavaOptions", log)
    if MODE == "connect":
        from lbf_spark.plugin.compiling import installed_spark, plugin_jar

        builder.config("spark.jars", str(plugin_jar(*installed_spark())))
        builder.config("spark.sql.extensions", "lbfspark.Extension").config(
            "spark.lbf.enabled", False
        )
        session = builder.remote("local[2]").getOrCreate()
    elif MODE == "cluster":
        from pyspark.find_spark_home import _find_spark_home

        # A pip-installed Spark has no RELEASE file, from which a worker would learn this.
        scala = "2.12" if pyspark.__version__ < "4" else "2.13"
        os.environ.update(SPARK_HOME=_find_spark_home(), SPARK_SCALA_VERSION=scala)
        session = builder.master("local-cluster[2,1,1024]").getOrCreate()
    else:
        session = builder.master("local[2]").getOrCreate()
    yield session
    session.stop()


@pytest.fixture(autouse=True)
def kind_of_udf(monkeypatch):
    """From Spark 4.1 the pandas engine is an Arrow UDF. LBF_TEST_UDF=pandas tests the other."""
    if os.environ.get("LBF_TEST_UDF") == "pandas":
        monkeypatch.setattr("lbf_spark.built.probe.engines._has_arrow_udf", lambda _: False)


@pytest.fixture
def conf(spark):
    """Set session properties for one test."""
    before = {}

    def set_all(settings):
        for key, value in settings.items():
            before.setdefault(key, spark.conf.get(key, None))
            spark.conf.set(key, value)

    yield set_all
    for key, value in before.items():
        spark.conf.unset(key) if value is None else spark.conf.set(key, value)


@pytest.fixture
def enable(spark):
    import lbf_spark as lbf

    yield lambda **options: lbf.enable(spark, **options)
    lbf.disable(spark)


@pytest.fixture
def patient(conf):
    """A tiny table is worth only a short wait, which a busy machine can use up."""
    conf({"spark.lbf.threshold.least_wait_nanos": 10**11})


@pytest.fixture(params=["jvm", "pandas"])
def engine(request):
    return request.param


@pytest.fixture
def distributed(monkeypatch):
    """Send a few thousand keys down the path meant for millions."""
    monkeypatch.setattr("lbf_spark.built.building.sampling.DRIVER_ROWS", 10)
    monkeypatch.setattr("lbf_spark.built.building.builder.SAMPLE_ROWS", 3000)
    monkeypatch.setattr("lbf_spark.built.building.builder.COUNTING_SAMPLE_ROWS", 1000)
    monkeypatch.setattr("lbf_spark.filter.building.SHARD_KEYS", 4000)


@pytest.fixture
def run(spark, capsys, tmp_path, monkeypatch):
    from lbf_spark.cli import main

    def invoke(command):
        try:
            main([word.replace("@", f"{tmp_path}/") for word in command.split()])
            code = 0
        except SystemExit as done:
            code = done.code
        captured = capsys.readouterr()
        return code, captured.out + captured.err

    monkeypatch.delenv("LBF_SECRET", raising=False)
    return invoke
