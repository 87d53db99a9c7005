"""Each page's code runs from top to bottom, and prints what the page says that it does."""

import doctest
import inspect
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pyspark
import pytest
from support import QUICK_JVM, ROOT, SECRET, succeed

import lbf_spark as lbf
from lbf_spark.comparing.queries import statements

BLOCK = re.compile(r"^ *```(\w*)\n(.*?)^ *```", re.DOTALL | re.MULTILINE)
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
CODE = {"python", "sql", "sh"}
PUBLIC = {name: item for name, item in vars(lbf).items() if inspect.isfunction(item)}
PUBLIC |= {"Filter": lbf.Filter, "Refreshed": lbf.Refreshed}
PUBLIC |= {f"Filter.{name}": item for name, item in vars(lbf.Filter).items() if name[0] != "_"}


def blocks(page):
    return BLOCK.findall(page.read_text())


def named(page):
    return page.relative_to(ROOT).as_posix()


@pytest.fixture
def readers_folder(spark, tmp_path, monkeypatch):
    """With the tables `orders` and `items`, as files and as views."""
    monkeypatch.chdir(tmp_path)
    for name, frame in {
        "orders": spark.range(0, 20_000, 20).selectExpr("concat('o', id) AS order_id"),
        "items": spark.range(20_000).selectExpr("concat('o', id) AS order_id", "id % 7 AS price"),
    }.items():
        frame.write.parquet(str(tmp_path / name))
        spark.read.parquet(str(tmp_path / name)).createOrReplaceTempView(name)
    (tmp_path / "queries").mkdir()
    (tmp_path / "queries/sold.sql").write_text("SELECT * FROM items JOIN orders USING (order_id)")
    for name in ("conf", "jobs"):
        (tmp_path / name).symlink_to(ROOT / name)
    files = spark._jvm.org.apache.hadoop.fs
    system = files.FileSystem.get(spark._jsc.hadoopConfiguration())
    before = system.getWorkingDirectory()
    system.setWorkingDirectory(files.Path(str(tmp_path)))
    yield
    system.setWorkingDirectory(before)
    lbf.disable(spark)


def in_a_shell(script, monkeypatch):
    """A secret that the script exports stays set, as in the reader's terminal."""
    programs = [Path(sys.executable).parent, Path(pyspark.__path__[0], "bin")]
    environment = os.environ | {
        "PATH": os.pathsep.join([*map(str, programs), os.environ["PATH"]]),
        "JAVA_TOOL_OPTIONS": QUICK_JVM,
    }
    script += '\nprintf "\\n%s" "${LBF_SECRET-}"'
    if secret := succeed("bash", "-ec", script, env=environment).stdout.rpartition("\n")[2]:
        monkeypatch.setenv("LBF_SECRET", secret)


@pytest.mark.server
@pytest.mark.usefixtures("readers_folder")
@pytest.mark.parametrize("page", [p for p in PAGES if CODE & dict(blocks(p)).keys()], ids=named)
def test_a_page_s_code_runs(spark, conf, page, capsys, monkeypatch):
    conf({"spark.sql.autoBroadcastJoinThreshold": "10MB"})
    names, printed = {"spark": spark}, None
    for language, text in blocks(page):
        if language == "text" and printed is not None:
            assert printed == text
        printed = None
        if language == "python":
            capsys.readouterr()
            exec(text, names)
            printed = capsys.readouterr().out
        elif language == "sql":
            for statement in statements(text):
                spark.sql(statement).collect()
        elif language == "sh":
            in_a_shell(text, monkeypatch)


@pytest.mark.server
def test_the_nightly_example():
    quick = os.environ | {"JAVA_TOOL_OPTIONS": QUICK_JVM}
    said = succeed(sys.executable, ROOT / "examples/nightly.py", env=quick).stdout
    assert re.findall(r"read (\d+) now", said) == ["8", "1", "10", "1"]
    assert re.findall(r"1 file\(s\) read, (\d+) skipped", said) == ["7", "8", "9"]
    assert re.findall("Added|Built", said) == ["Built", "Added", "Built", "Added"]
    assert said.count("It is the stored filter known.lbf") == 3
    assert re.search(r"fresh;.*covers 11 of 11 .*files skipped +48 ", said, re.DOTALL)


@pytest.mark.classic
@pytest.mark.usefixtures("readers_folder")
@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_has_an_example_that_runs(spark, name, monkeypatch):
    monkeypatch.setenv("LBF_SECRET", SECRET)
    orders, items = spark.table("orders"), spark.table("items")
    f = lbf.from_keys(orders.toPandas())
    f.save("orders.lbf")
    names = {"lbf": lbf, "spark": spark, "orders": orders, "items": items, "f": f}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, None)
    complaints = []
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example, out=complaints.append)
    assert (failed, attempted > 0) == (0, True), "".join(complaints)


@pytest.mark.parametrize("page", PAGES, ids=named)
def test_every_block_has_a_known_language_and_every_link_leads_somewhere(page):
    assert {language for language, _ in blocks(page)} <= CODE | {"text", "mermaid", "pycon"}
    for file, _, anchor in (
        link.partition("#") for link in re.findall(r"\]\((\S+?)\)", page.read_text())
    ):
        target = page.parent / file if file else page
        assert target.exists(), file
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor else []
        slugs = {re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings}
        assert not anchor or anchor in slugs, (file, anchor)


def test_the_reference_is_current_and_describes_every_argument():
    maker = runpy.run_path(str(ROOT / "docs/make_reference.py"))
    assert maker["page"]() == maker["PAGE"].read_text()
    for name, item in PUBLIC.items():
        if inspect.isfunction(item):
            taken = inspect.signature(item).parameters.keys() - {"self"}
            assert maker["arguments"](item).keys() == taken, name


@pytest.mark.server
def test_a_type_checker_finds_a_misspelt_or_mistyped_option(tmp_path):
    calls = 'lbf.from_keys([1], fprr=0.1); lbf.from_keys([1], backup="blum", fpr="high")'
    (tmp_path / "job.py").write_text(f"import lbf_spark as lbf; {calls}")
    command = [sys.executable, "-m", "mypy", tmp_path / "job.py"]
    said = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    assert re.findall(r'argument "(\w+)"', said, re.IGNORECASE) == ["fprr", "backup", "fpr"]
