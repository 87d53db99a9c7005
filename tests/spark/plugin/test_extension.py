"""`lbf-spark jar`, and the extension with no Python in the session."""

import os
import shutil
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import Mock

import pyspark
import pytest
from support import QUICK_JVM, physical_plan, succeed

import lbf_spark as lbf
from lbf_spark.plugin import compiling, loading

JAR = [sys.executable, "-c", "from lbf_spark.cli import main; main(['jar'])"]


def flags_that_load(jar):
    extension = "spark.sql.extensions=lbfspark.Extension"
    return ["--jars", jar, "--conf", extension, "--driver-java-options", QUICK_JVM]


@pytest.mark.server
def test_two_processes_compile_at_once_and_spark_sql_loads_the_jar(tmp_path):
    home = Path(pyspark.__path__[0])
    environment = os.environ | {"LBF_CACHE_DIR": str(tmp_path / "a cache"), "SPARK_HOME": str(home)}
    with ThreadPoolExecutor(2) as pool:
        (jar,) = set(pool.map(lambda _: succeed(*JAR, env=environment).stdout.strip(), range(2)))
    assert [str(file) for file in (tmp_path / "a cache").iterdir()] == [jar]
    join = "FROM range(900) a JOIN range(0, 900, 9) b ON string(a.id) = string(b.id);"
    script = f"SET spark.lbf.force=true; EXPLAIN SELECT 1 {join} SELECT 'rows', count(*) {join}"
    script += f"SET spark.lbf.enabled=false; EXPLAIN SELECT 1 {join}"
    flags = flags_that_load(jar)
    output = succeed(home / "bin/spark-sql", *flags, "-e", script, cwd=tmp_path, env=environment)
    enabled, disabled = output.stdout.split("rows\t100")
    assert ("lbf_probe(" in enabled, "Join" in disabled, "lbf_probe(" in disabled) == (
        True,
        True,
        False,
    )


def test_two_builds_of_spark_with_the_same_names_get_a_jar_each(tmp_path, monkeypatch):
    monkeypatch.setenv("LBF_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr("lbf_spark.jvm.plugin_sources", lambda: {"A.scala": b"class A"})
    java, jars = compiling.installed_spark()
    (sql,) = (jar for jar in jars if jar.name.startswith("spark-sql_"))
    copy = Path(shutil.copy(sql, tmp_path))
    vendors = [copy if jar == sql else jar for jar in jars]
    original = compiling.plugin_jar(java, jars)
    assert compiling.plugin_jar(java, [*vendors, tmp_path / "a-connector.jar"]) == original
    with zipfile.ZipFile(copy, "a") as patched:
        patched.writestr("vendor.txt", "patched")
    assert compiling.plugin_jar(java, vendors) != original


def test_a_failed_compile_names_the_cause_and_the_cure(tmp_path, monkeypatch):
    monkeypatch.setenv("LBF_CACHE_DIR", str(tmp_path))
    java, jars = compiling.installed_spark()
    with pytest.raises(lbf.LbfError, match="no scala-compiler"):
        compiling.plugin_jar(java, [jar for jar in jars if "compiler" not in jar.name])
    monkeypatch.setattr("lbf_spark.jvm.plugin_sources", lambda: {"A.scala": b"class A extends B"})
    with pytest.raises(lbf.LbfError, match=r"(?s)upgrade.*not found: type B"):
        compiling.plugin_jar(java, jars)
    assert not list(tmp_path.iterdir())
    with monkeypatch.context() as read_only:  # By a patch, since root can write anywhere
        read_only.setattr("tempfile.mkdtemp", Mock(side_effect=OSError(30, "Read-only")))
        with pytest.raises(lbf.LbfError, match=r"Can't write.*Read-only.*LBF_CACHE_DIR"):
            compiling.plugin_jar(java, jars)
    tmp_path.chmod(0o777)
    with pytest.raises(lbf.LbfError, match=r"Others can write.*LBF_CACHE_DIR"):
        compiling.plugin_jar(java, jars)


def test_with_no_home_a_session_compiles_into_a_folder_of_its_own(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    monkeypatch.delenv("LBF_CACHE_DIR", raising=False)
    assert compiling._cache(must_last=False).stat().st_mode & 0o777 == 0o700
    with pytest.raises(lbf.LbfError, match="Can't make the cache"):
        compiling._cache(must_last=True)
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    with pytest.raises(lbf.LbfError, match="needs Java"):
        compiling.installed_spark()


@pytest.mark.server
def test_python_steers_the_extension_and_compiles_nothing(tmp_path):
    jar = compiling.plugin_jar(*compiling.installed_spark())
    script = tmp_path / "job.py"
    script.write_text(
        "import lbf_spark as lbf\n"
        "from pyspark.sql import SparkSession\n"
        "spark = SparkSession.builder.getOrCreate()\n"
        "spark.conf.set('spark.sql.autoBroadcastJoinThreshold', -1)\n"
        "lbf.enable(spark, force=True)\n"
        "joined = spark.range(900).join(spark.range(0, 900, 9), 'id', 'right')\n"
        "print(len(joined.collect()), lbf.explain(joined).filters[0].kept)\n"
    )
    flags = flags_that_load(jar)
    environment = os.environ | {"LBF_CACHE_DIR": str(tmp_path / "cache")}
    submit = Path(pyspark.__path__[0], "bin/spark-submit")
    output = succeed(submit, *flags, script, cwd=tmp_path, env=environment)
    assert ("100 100" in output.stdout, (tmp_path / "cache").exists()) == (True, False)


@pytest.mark.classic
def test_where_the_plugin_does_not_compile_a_join_is_the_plain_one(spark, monkeypatch):
    failing = Mock(side_effect=lbf.LbfError("It does not compile."))
    monkeypatch.setattr(loading, "_loaded", {})
    monkeypatch.setattr(loading, "plugin_jar", failing)
    for _ in range(2):
        joined = lbf.join(spark.range(900), spark.range(0, 900, 9), "id", force=True)
        assert (joined.count(), "lbf_probe" in physical_plan(joined)) == (100, False)
        assert "It does not compile" in str(lbf.explain(joined))
    assert failing.call_count == 1
    failing.side_effect = PermissionError("Forbidden")
    with pytest.raises(lbf.LbfError, match="refused the plugin's jar"):
        lbf.enable(spark)
