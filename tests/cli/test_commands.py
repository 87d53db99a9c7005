"""The commands, run in this process on the shared session."""

import gzip
import json

import pytest
from support import REFERENCE, rows

CLEAN = 'id,name\n007,Åse\n12,"Lind, B"\n0,"two\nlines"\n'
VARIANTS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16, big end first": f"\ufeff{CLEAN}".encode("utf-16-be"),
    "semicolons": 'id;name\n007;Åse\n12;Lind, B\n0;"two\nlines"\n'.encode(),
    "tabs": 'id\tname\n007\tÅse\n12\tLind, B\n0\t"two\nlines"\n'.encode(),
    "crlf": 'id,name\r\n007,Åse\r\n12,"Lind, B"\r\n0,"two\nlines"\r\n'.encode(),
    "blank rows": ("\n" + CLEAN.replace("12,", "\n,\n12,") + "\n\n").encode(),
    "title": ("Customers, March\nexported by hand,\n\n" + CLEAN).encode(),
    "excel hint": ("sep=,\n" + CLEAN).encode(),
    "loose header": CLEAN.replace("id,name", " ID ,name").encode(),
}


@pytest.fixture
def tables(spark, tmp_path):
    probe = spark.range(2000).selectExpr("id AS k", "id * 2 AS v")
    build = spark.range(0, 2000, 10).selectExpr("id AS key", "id * 3 AS v")
    probe.write.parquet(str(tmp_path / "probe"))
    build.write.orc(str(tmp_path / "build"))
    return probe, build


def test_build_inspect_audit_and_join(spark, run, tables, tmp_path):
    assert run("keygen --output @secret")[0] == 0
    assert (tmp_path / "secret").stat().st_mode & 0o777 == 0o600
    inputs = "--build @build --on key --probe @probe --probe-on k --secret file:@secret"
    assert run(f"build {inputs} --output @f.lbf --fpr 0.02 --backup bloom")[0] == 0
    report = json.loads(run("inspect @f.lbf --secret file:@secret --json")[1])
    assert (report["keys"], report["bytes"]) == (200, (tmp_path / "f.lbf").stat().st_size)

    code, output = run(f"join {inputs} --filter @f.lbf --force --output @out --json")
    assert (code, json.loads(output)["filters"][0]["bytes"]) == (0, report["bytes"])
    probe, build = tables
    expected = probe.join(build, probe.k == build.key).toDF("k", "v", "key", "v_build")
    assert rows(spark.read.parquet(str(tmp_path / "out"))) == rows(expected)

    audit = "audit @f.lbf --keys @build --secret file:@secret --guesses 2000"
    code, output = run(f"{audit} --json")
    assert (code, len(json.loads(output)["attacks"])) == (0, 6)
    code, output = run(f"{audit} --cap 0.0001")
    assert (code, "BROKEN" in output) == (3, True)
    assert "are not the 200" in run("audit @f.lbf --keys @probe --on k --secret file:@secret")[1]


@pytest.mark.parametrize(("how", "side"), [("inner", "left"), ("left", "right"), ("full", None)])
def test_the_join_job_reports_alike_with_the_plugin_and_a_built_filter(run, tables, how, side):
    sides = ["--build @build --on key --probe @probe --probe-on k", "--build @probe --on k "]
    sides[1] += "--probe @build --probe-on key"
    command = (
        f"join {sides[how == 'left']} --how {how} --force --overwrite --output @out --fpr 1e-6"
    )
    ours, built = (json.loads(run(f"{command} --json {f}")[1]) for f in ("", "--backup fuse"))
    assert (ours.keys(), ours["rows"]) == (built.keys(), built["rows"])
    for report in (ours, built):
        assert [each["kept"] for each in report["filters"]] == ([200] if side else [])
        assert bool(report["joins"][0]["reason"]) == (side is None)
    assert "lbf-spark plugin" in run(command)[1]


def test_json_lines_tables_and_reader_options(spark, run, tmp_path):
    spark.range(50).write.saveAsTable("events")
    (tmp_path / "ids.jsonl").write_text("{id: 4}\n{id: 70}\n")
    command = "join --build @ids.jsonl --probe events --on id --force --output @out"
    assert run(command)[0] == 1
    assert not (tmp_path / "out").exists()
    assert run(f"{command} --build-option allowUnquotedFieldNames=true")[0] == 0
    assert [row.id for row in spark.read.parquet(str(tmp_path / "out")).collect()] == [4]


def read_csv(spark, path, **options):
    from lbf_spark.cli.inputs import Source

    return sorted(
        map(
            tuple,
            Source("build", str(path), None, options)
            .read(spark, ["id"])
            .select("id", "name")
            .collect(),
        )
    )


EXPECTED = [("0", "two\nlines"), ("007", "Åse"), ("12", "Lind, B")]


@pytest.mark.parametrize("name", VARIANTS)
def test_a_csv_as_people_save_it(spark, tmp_path, name):
    (tmp_path / "ids.csv").write_bytes(VARIANTS[name])
    assert read_csv(spark, tmp_path / "ids.csv") == EXPECTED


def test_a_code_page_must_be_named_and_gzip_is_read(spark, run, tmp_path):
    (tmp_path / "ids.csv").write_bytes(CLEAN.encode("cp1252"))
    (tmp_path / "ids.csv.gz").write_bytes(gzip.compress(VARIANTS["semicolons"]))
    output = run(f"build --build @ids.csv --on id --output @f --secret {REFERENCE}")[1]
    assert "Line 2 is not utf-8" in output
    assert "--build-option encoding=cp1252" in output
    assert read_csv(spark, tmp_path / "ids.csv", encoding="cp1252") == EXPECTED
    assert read_csv(spark, tmp_path / "ids.csv.gz") == EXPECTED


def test_csv_ids_meet_integer_ids_through_a_stored_filter(spark, run, tables, tmp_path):
    (tmp_path / "ids.csv").write_text(CLEAN)
    inputs = f"--build @ids.csv --on id --probe @probe --probe-on k --secret {REFERENCE}"
    assert run(f"build {inputs} --output @f")[0] == 0
    assert "rebuilt" not in run(f"join {inputs} --filter @f --force --output @out")[1]
    assert sorted(row.k for row in spark.read.parquet(str(tmp_path / "out")).collect()) == [
        0,
        7,
        12,
    ]


def test_output_is_replaced_only_on_request_and_only_by_a_whole_result(
    spark, run, tables, tmp_path
):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/old").write_text("precious")
    (tmp_path / "ragged.csv").write_text("key,a\n" + "1,2\n" * 20 + "1,2,3\n")
    join = "join --probe @probe --probe-on k --on key --output @out"
    assert "--overwrite" in run(f"{join} --build @build")[1]
    assert run(f"{join} --build @ragged.csv --overwrite")[0] == 1
    assert (tmp_path / "out/old").read_text() == "precious"
    assert run(f"{join} --build @build --overwrite")[0] == 0
    assert spark.read.parquet(str(tmp_path / "out")).count() == 200
    assert [path.name for path in tmp_path.glob("out*")] == ["out"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("join --build @build --probe @probe --on kei --output @o", "did you mean 'key'"),
        ("join --build @nowhere --probe @probe --on k --output @o", "no such path or table"),
        ("join --build table:none --probe @probe --on k --output @o", "TABLE_OR_VIEW_NOT_FOUND"),
        (
            "join --build @build --probe @probe --on k --output @probe --overwrite",
            "destroy the input",
        ),
        ("join --build @build --probe @probe --on k --output @o --how lft", "did you mean 'left'"),
        ("build --build @build --on key --output @f", "set LBF_SECRET"),
        ("build --build @build --on key --output @f --fpr 1%", "such as 0.01"),
        ("inspect @probe/_SUCCESS", "not an lbf-spark filter"),
    ],
)
def test_a_user_error_is_one_line(run, tables, command, message):
    code, output = run(command)
    assert (code, output.count("\n")) == (1, 1)
    assert message in output


def test_version_and_help(run):
    assert run("--version")[1].startswith("lbf-spark 0.")
    for command in ("keygen", "build", "join", "inspect", "audit"):
        assert f"lbf-spark {command}" in run(f"{command} --help")[1].split("Example")[1]


def test_rarer_errors_name_their_cause_too(run, tables, tmp_path):
    (tmp_path / "none").mkdir()
    for name, content in {
        "empty.csv": "\n",
        "numbers.jsonl": "[1, 2]\n",
        "ids.csv": CLEAN,
        "q.sql": "SELECT 1",
        "junk.lbf": "junk",
    }.items():
        (tmp_path / name).write_text(content)
    flags = f"--secret {REFERENCE}"
    assert run(f"build --build @build --on key --output @f.lbf {flags}")[0] == 0
    assert "200" in run(f"inspect @f.lbf {flags}")[1]
    listed = run(f"inspect @ {flags}")[1]
    assert "unusable" in listed
    join = "join --probe @probe --probe-on k --output @o --on"
    for command, words in {
        f"{join} key,v --build @build": "--probe-on",
        f"{join} key --build @build --build-option x": "KEY=VALUE",
        f"{join} key --build @none": "holds no data",
        f"{join} key --build @empty.csv": "empty",
        f"{join} key --build @numbers.jsonl": "no JSON object",
        f"{join} id --build @ids.csv --build-option encoding=nosuch": "nosuch",
        f"inspect @f.lbf --probe @probe --probe-on k,v {flags}": "key",
        "compare @none": "no .sql file",
        "compare @q.sql --html @q.sql": "one of the queries",
        "keygen --output @q.sql": "choose a new file",
    }.items():
        code, output = run(command)
        assert (code, output.count("\n"), words in output) == (1, 1, True), output
    assert (tmp_path / "q.sql").read_text() == "SELECT 1"


def test_keygen_prints_a_secret_without_which_no_filter_is_saved(run, tables, monkeypatch):
    build = "build --build @build --on key --output @f.lbf"
    monkeypatch.delenv("LBF_SECRET", raising=False)
    code, output = run(build)
    assert (code, "A saved filter needs a secret" in output) == (1, True), output
    monkeypatch.setenv("LBF_SECRET", run("keygen")[1].strip())
    assert (run(build)[0], run("inspect @f.lbf")[0]) == (0, 0)
