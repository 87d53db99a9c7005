"""The product as people get it: the wheel, the jobs, the README and the examples."""

import os
import re
import runpy
import shutil
import sys
import zipfile

import nbclient
import nbformat
import pandas as pd
import pytest
from support import QUICK_JVM, ROOT, SECRET, spark_submit, succeed

QUICK = os.environ | {"JAVA_TOOL_OPTIONS": QUICK_JVM}
BOTH_ENGINES = """
import lbf_spark as lbf
from pyspark.sql import SparkSession
assert ".whl" in lbf.__file__, lbf.__file__
spark = SparkSession.builder.getOrCreate()
for engine in ("jvm", "pandas"):
    joined = lbf.join(spark.range(999), spark.range(0, 999, 9), "id", model=None, engine=engine)
    print("joined", joined.count(), lbf.explain(joined).filters[0].kind.split()[1])
joined = lbf.join(spark.range(999), spark.range(0, 999, 9), "id", force=True, prune="left")
print("joined", joined.count(), lbf.explain(joined).filters[0].kind)
"""


def wheel(tmp_path, **environment):
    source = tmp_path / "source"
    ignored = shutil.ignore_patterns("*.jar", "__pycache__")
    shutil.copytree(ROOT / "lbf_spark", source / "lbf_spark", ignore=ignored)
    for name in ("pyproject.toml", "hatch_build.py", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    succeed(
        sys.executable,
        "-m",
        "hatchling",
        "build",
        "-t",
        "wheel",
        cwd=source,
        env=os.environ | environment,
    )
    (built,) = (source / "dist").iterdir()
    assert built.name.endswith("py3-none-any.whl")
    return built


@pytest.mark.server
def test_the_wheel_runs_both_engines_and_the_plugin_from_py_files(tmp_path):
    (tmp_path / "job.py").write_text(BOTH_ENGINES)
    output = spark_submit("--py-files", wheel(tmp_path), "job.py", cwd=tmp_path, env=QUICK).stdout
    assert re.findall("joined (.*)", output) == ["111 jvm", "111 pandas", "111 exact"]


def test_the_wheel_builds_without_javac(tmp_path):
    names = zipfile.ZipFile(wheel(tmp_path, PATH=str(tmp_path), JAVA_HOME="")).namelist()
    assert "lbf_spark/py.typed" in names
    assert not [name for name in names if name.endswith((".jar", ".java"))]


@pytest.mark.server
def test_both_jobs_under_spark_submit(tmp_path):
    probe = pd.DataFrame({"id": range(5000), "group": [n % 50 for n in range(5000)]})
    build = pd.DataFrame({"id": probe.id[probe.group < 5], "name": "x"})
    probe.to_parquet(tmp_path / "probe.parquet")
    build.to_parquet(tmp_path / "build.parquet", index=False)
    properties = ("--properties-file", ROOT / "conf/local.conf")
    inputs = ("--build", "build.parquet", "--probe", "probe.parquet", "--on", "id")
    place = {"cwd": tmp_path, "env": QUICK | {"LBF_SECRET": SECRET}}
    spark_submit(
        *properties,
        ROOT / "jobs/build_filter.py",
        *inputs,
        "--features",
        "group",
        "--output",
        "f",
        **place,
    )
    flags = ("--filter", "f", "--force", "--output", "out")
    output = spark_submit(
        *properties, ROOT / "jobs/filtered_join.py", *inputs, *flags, **place
    ).stdout
    assert re.search(r"built, jvm engine, .* kept 5\d\d of 5,000 rows tested .*\)\n", output)
    joined = pd.read_parquet(tmp_path / "out").sort_values("id", ignore_index=True)
    assert joined.to_dict("list") == probe.merge(build).to_dict("list")


@pytest.mark.server
def test_the_notebook_runs(tmp_path, monkeypatch):
    monkeypatch.setenv("MENTIONS", "3000000")
    monkeypatch.setenv("JAVA_TOOL_OPTIONS", QUICK_JVM)
    notebook = nbformat.read(ROOT / "examples/tune_a_join.ipynb", 4)
    nbclient.NotebookClient(
        notebook, timeout=600, resources={"metadata": {"path": tmp_path}}
    ).execute()
    shown = [
        output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    ]
    assert any("image/png" in data for data in shown)
    assert any("rows tested" in data.get("text/html", "") for data in shown)
    printed = "".join(
        output.get("text", "") for cell in notebook.cells for output in cell.get("outputs", [])
    )
    standard, ours = map(int, re.findall(r"passes (\d+)% of the crafted", printed))
    assert ours <= 12 < 50 < standard


def test_the_flood_example(spark, capsys):
    runpy.run_path(str(ROOT / "examples/flood.py"), run_name="__main__")
    counts = [int(n.replace(",", "")) for n in re.findall(r"([\d,]+) of", capsys.readouterr().out)]
    assert counts[1] > 95_000
    assert counts[3] < 10_600


def test_the_blocklist_example(spark, capsys, monkeypatch):
    monkeypatch.setenv("LBF_SECRET", SECRET)
    runpy.run_path(str(ROOT / "examples/blocklist.py"), run_name="__main__")
    output = capsys.readouterr().out
    assert re.findall(r"([\d,]+) blocked visits", output) == ["500", "0", "500"]
    ordinary, flood = map(float, re.findall(r"stored, .*\(([\d.]+)%\)", output))
    assert ordinary < 1.6 and 3 < flood < 10.5
    assert all(
        part in output for part in ("is up to date", "not used: stale", "stale; 30,000 keys")
    )


def test_the_example_of_the_paper_s_constructions(capsys):
    runpy.run_path(str(ROOT / "examples/paper.py"), run_name="__main__")
    output = capsys.readouterr().out
    assert re.findall(r"(\d+) keys missed", output) == ["0", "0"]
    assert re.findall(r"% +(bloom|cuckoo) ", output) == ["bloom"] * 2 + ["cuckoo"] * 2
