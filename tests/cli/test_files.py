"""Ordinary files, joined by the job. Each is read rightly, or refused with its name and line."""

import datetime as dt
import gzip
import json
import os
import sys
import unicodedata
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import QUICK_JVM, REFERENCE, succeed

import lbf_spark as lbf
from lbf_spark.cli import outputs
from lbf_spark.cli.csv_layout import sniff

PEOPLE = "id,name,date\n101,José,2024-03-04\n102,Zoë,2024-01-02\n103,Anna,2024-11-25\n"
OBJECTS = [{"id": 101, "name": "José"}, {"id": 102, "name": "Zoë"}, {"id": 103, "name": "Anna"}]
LINES = "".join(json.dumps(each, ensure_ascii=False) + "\n" for each in OBJECTS)
HEADER, FIRST, *REST = PEOPLE.splitlines(keepends=True)


@pytest.fixture
def join(run, spark, tmp_path):
    days = [dt.date(2024, 3, 4), dt.date(2024, 1, 2), dt.date(2024, 11, 25)]
    pq.write_table(pa.table({"id": [101, 102, 103], "date": days}), tmp_path / "clean.parquet")
    (tmp_path / "people.csv").write_text(PEOPLE)

    def invoke(files, flags="", on="id", build="clean.parquet"):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        probe = next(iter(files)).split("/")[0]
        code, output = run(
            f"join --probe @{probe} --build @{build} --on {on} --output @out {flags}"
        )
        return output, None if code else pq.read_table(tmp_path / "out")

    return invoke


@pytest.mark.parametrize(
    ("files", "flags"),
    [
        ({"p.csv": PEOPLE.replace(",Zo", ".0,Zo")}, ""),
        ({"P.CSV.GZ": gzip.compress(PEOPLE.encode())}, ""),
        ({"p[1].csv": PEOPLE, "p1.csv": HEADER}, ""),
        (
            {
                "p/a.csv": HEADER + FIRST,
                "p/b.csv": ("Title\n" + HEADER + "".join(REST)).encode("utf-16"),
            },
            "",
        ),
        (
            {
                "p/a.csv": f"\ufeff{HEADER}{FIRST}",
                "p/b.csv": (HEADER + "".join(REST)).encode("cp1252"),
            },
            "--probe-option encoding=cp1252",
        ),
        ({"p.jsonl": LINES.encode("cp1252")}, "--probe-option encoding=cp1252"),
        ({"p.jsonl": LINES.encode("utf-16")}, ""),
        ({"p.jsonl": LINES.replace("\n", "", 1)}, ""),
        ({"p.json": json.dumps(OBJECTS, indent=2)}, ""),
    ],
    ids=range(9),
)
def test_read_rightly(join, files, flags):
    output, table = join(files, flags)
    assert "Wrote 3 rows" in output
    assert sorted(table["name"].to_pylist()) == ["Anna", "José", "Zoë"]


@pytest.mark.parametrize(
    ("files", "on", "parts"),
    [
        ({"p.csv": PEOPLE.replace("Zoë", '"Zoë')}, "id", ["p.csv: Line 3", "quote"]),
        (
            {"p/a.csv": PEOPLE, "p/b.csv": PEOPLE.encode("cp1252")},
            "id",
            ["b.csv: Line 2", "cp1252"],
        ),
        ({"p/a.csv": PEOPLE, "p/b.csv": "name,id,date\n"}, "id", ["b.csv: Line 1", "a.csv"]),
        ({"p.csv": PEOPLE + "Total,,\n"}, "id", ["p.csv: Line 5", "'Total'", "'id'", "remove"]),
        ({"p.csv": PEOPLE.replace("04\n", "04,\n")}, "id", ["p.csv: Line 2", "'date'", "remove"]),
        ({"p.csv": PEOPLE.replace("2024-01-02", "45293")}, "date", ["Line 3", "'45293'", "'date'"]),
        ({"p.jsonl": LINES + '{"id": 1\n' + LINES}, "id", ["p.jsonl", "line 4"]),
        ({"p.csv.gz": gzip.compress(PEOPLE.encode())[:-9]}, "id", ["p.csv.gz", "copy it again"]),
    ],
    ids=range(8),
)
def test_refused_with_the_place(join, files, on, parts):
    output, table = join(files, on=on)
    assert (table, [part for part in parts if part not in output]) == (None, []), output


@pytest.mark.parametrize(
    ("old", "new", "on"),
    [
        ("José", unicodedata.normalize("NFD", "José"), "name"),
        ("José", " José ", "name"),
        ("101", "101.0", "id"),
        ("2024-03-04", "04/03/2024", "date"),
    ],
)
def test_another_spelling_is_pointed_out(join, old, new, on):
    output, table = join({"p.csv": PEOPLE.replace(old, new)}, on=on, build="people.csv")
    assert (len(table), "Wrote 2 rows" in output, f"spelt {new!a}" in output) == (2, True, True)


def test_long_numbers_are_compared_exactly(join, tmp_path):
    pq.write_table(pa.table({"id": [Decimal(1234567890123456789)]}), tmp_path / "long.parquet")
    text = "id\n1234567890123456789\n1234567890123456788\n1234567890123456789.4\n"
    assert join({"p.csv": text}, build="long.parquet")[1]["id"].to_pylist() == [
        "1234567890123456789"
    ]


@pytest.mark.parametrize(
    ("how", "ids"),
    [
        ("left", ["0101", "9"]),
        ("anti", ["9"]),
        ("right", [101, 102, 103]),
        ("full", ["0101", "102", "103", "9"]),
    ],
)
def test_a_parsed_key_leaves_no_trace(join, how, ids):
    table = join({"p.csv": "v,id\na,0101\nb,9\n"}, f"--how {how}")[1]
    assert table.column_names == ["id", "v", "date"][: 2 if how == "anti" else 3]
    assert sorted(table["id"].to_pylist()) == ids


def test_cells_and_folders_are_kept_whole(join):
    files = {
        "p/day=1/a.csv": 'id,v\n101,""\n102,\n',
        "p/day=2/b.csv": 'id,v\r\n103,"a\r\nb, ""c"""\r\n',
    }
    table = join(files)[1].sort_by("id").to_pydict()
    assert (table["v"], table["day"]) == (["", None, 'a\r\nb, "c"'], [1, 1, 2])


@pytest.mark.parametrize("kind", ["csv", "json"])
def test_output_keeps_microseconds_and_reads_back(run, tmp_path, kind):
    at = [dt.datetime(2024, 1, 2, 3, 4, 5, 123456, dt.timezone.utc)]
    table = pa.table({"at": at, "wall": [at[0].replace(tzinfo=None)], "text": ["a\nb"]})
    pq.write_table(table, tmp_path / "t.parquet")
    run(f"join --probe @t.parquet --build @t.parquet --on at --output @o --output-format {kind}")
    output = run("join --probe @o --build @t.parquet --on at,wall,text --output @again")[1]
    assert "Wrote 1 row " in output


@pytest.mark.parametrize(("flag", "mark"), [("", "'"), ("--no-escape-formulas", "")])
def test_formulas_stay_text(run, tmp_path, flag, mark):
    (tmp_path / "p.csv").write_text("id,=v\n1,=1+1\n2,-5\n3,@a\n4,-1+1\n5,a=b\n")
    flags = f"--output-format csv {flag}"
    run(f"join --probe @p.csv --build @p.csv --on id --how semi --output @o {flags}")
    lines = {line for file in tmp_path.glob("o/*.csv") for line in file.read_text().split()}
    assert lines == {
        f"id,{mark}=v",
        f"1,{mark}=1+1",
        "2,-5",
        f"3,{mark}@a",
        f"4,{mark}-1+1",
        "5,a=b",
    }


@pytest.mark.parametrize("failing", [{2}, {2, 3}, {1}])
def test_a_failed_rename_keeps_the_old_output(spark, tmp_path, monkeypatch, failing):
    class Faulty:
        calls = 0

        def __getattr__(self, name):
            return getattr(system, name)

        def rename(self, *paths):
            self.calls += 1
            if self.calls in failing:
                raise OSError("injected")
            return system.rename(*paths)

    (tmp_path / "out").write_text("precious")
    system, target = outputs.storage.locate(spark, str(tmp_path / "out"))
    monkeypatch.setattr(outputs.storage, "locate", lambda *_: (Faulty(), target))
    with pytest.raises(lbf.LbfError, match="partial there yourself") as error:
        outputs.write(spark.range(3), str(tmp_path / "out"), "parquet")
    (old,) = (file for file in tmp_path.glob("out*") if file.is_file())
    assert (old.read_text(), old.name in str(error.value)) == ("precious", True)


@pytest.mark.parametrize(
    "flags", ["--probe @none.csv", "--fpr 7", "--engine c", "--filter @none", "--output @p.csv"]
)
def test_a_wrong_path_or_flag_fails_before_spark_starts(run, tmp_path, monkeypatch, flags):
    monkeypatch.delattr("lbf_spark.cli.launch.job_session")
    (tmp_path / "p.csv").write_text(PEOPLE)
    assert run(f"join --probe @p.csv --build @p.csv --on id --output @o {flags}")[0] == 1


def test_a_good_run_is_quiet_but_for_our_warning(tmp_path):
    (tmp_path / "p.csv").write_text(PEOPLE)
    command = ["join", "--probe", "p.csv", "--build", "p.csv", "--on", "id", "--output", "x.csv"]
    script = f"from lbf_spark.cli import main; main({command})"
    environment = os.environ | {"JAVA_TOOL_OPTIONS": QUICK_JVM}
    done = succeed(sys.executable, "-c", script, cwd=tmp_path, env=environment)
    assert (done.stderr.count("\n"), "Parquet" in done.stderr) == (1, True)


def test_add_and_inspect_a_probe(run, tmp_path):
    (tmp_path / "old.csv").write_text("id\n" + "".join(f"u{n}\n" for n in range(500)))
    (tmp_path / "new.csv").write_text("id\nx\ny\n")
    (tmp_path / "log.csv").write_text("id\n" + "".join(f"v{n}\n" for n in range(900)))
    secret = f"--secret {REFERENCE}"
    run(f"build --build @old.csv --on id --growth 0.5 --output @f {secret}")
    assert run(f"add @f --keys @new.csv {secret}")[0] == 0
    assert "full" in run(f"add @f --keys @log.csv {secret}")[1]
    assert lbf.load(tmp_path / "f", secret=REFERENCE).contains(["u7", "x", "y"]).all()
    metrics = json.loads(run(f"inspect @f --probe @log.csv --json {secret}")[1])["metrics"]
    assert (metrics["rows_in"], 0 < metrics["expected_fpr"] < 0.01) == (900, True)


@pytest.mark.parametrize("text", ["", "\n", "[]", "{}"])
def test_an_empty_json_file_is_called_empty(run, tmp_path, text):
    (tmp_path / "ids.json").write_text(text)
    code, output = run(f"build --build @ids.json --on id --output @f --secret {REFERENCE}")
    assert (code != 0, "ids.json: It is empty" in output) == (True, True), output


def test_a_filter_of_no_keys_is_saved_with_a_warning(run, tmp_path):
    (tmp_path / "ids.csv").write_text("id,name\n,a\n,b\n")
    code, output = run(f"build --build @ids.csv --on id --output @f --json --secret {REFERENCE}")
    assert (code, "holds no keys" in output) == (0, True), output


def header_line(text, **options):
    """Of a table with no known key; None if that is in doubt."""
    layout = sniff(text.splitlines(keepends=True), options, "")
    return (layout.header_at, layout.delimiter) if layout.is_sure else None


@pytest.mark.parametrize(
    ("text", "found"),
    [
        ("id,note\n1,a\n3,\n", (0, ",")),
        (",a,b\n0,x,y\n1,x,y\n", (0, ",")),
        ("#,name\n1,a\n", (0, ",")),
        ("name,age\nAnn,n/a\nBob,5\n", (0, ",")),
        ("code,kind\n11,a\nA1,b\n22,c\n", (0, ",")),
        ("name\nAnn\nLind, B\nBob\n", (0, ";")),
        ("Sales\nid,note\n1,a\n", (1, ",")),
        ("Sales, March\nid;price\n1;2,5\n", (1, ";")),
        ("# a\n# b\n# c\nname,city\nAnn,Oslo\n", (3, ",")),
        ("# a\nid\n1\n", (1, ",")),
        ("Sales,\n,\nname,city\nAnn,Oslo\n", (2, ",")),
        ("Sales\nid\n1\n", None),
        ("Sales, March\nid,note\n1,a\n", None),
        ("Sales\nname,city\nAnn,Oslo\n", None),
        ("name,\nAnn,Oslo\nBob,Rome\n", None),
        ("#name,city\nAnn,Oslo\nBob,Rome\n", None),
        ("id,note\n1,a,\n2,b,\n", None),
        ("1,a\n2,b\n", None),
    ],
)
def test_a_header_is_found_with_no_key_or_is_in_doubt(text, found):
    assert header_line(text) == found
    assert header_line(text, header="true")[0] == 0


def test_compare_s_advice_can_be_followed_for_one_table(run, spark, tmp_path):
    (tmp_path / "q.sql").write_text("SELECT * FROM a, b")
    (tmp_path / "a.dat").write_bytes("#name,city\nZoë,Oslo\n".encode("cp1252"))
    pq.write_table(pa.table({"id": [1]}), tmp_path / "b.parquet")
    command = "compare @q.sql --table a=@a.dat --table b=@b.parquet --plan-only"
    for advice in ("format a:csv", "option a:encoding=cp1252", "option a:header=true"):
        assert f"--table-{advice}" in run(command)[1]
        command += f" --table-{advice}"
    assert run(command)[0] == 0
    assert [row.asDict() for row in spark.table("a").collect()] == [
        {"#name": "Zoë", "city": "Oslo"}
    ]
    assert "names no table 'c'" in run(f"{command} --table-option c:sep=;")[1]
    assert "a name of its own" in run(f"{command} --table A=@b.parquet")[1]


@pytest.mark.parametrize(("key", "spelt"), [(0.5, "5e-1"), (True, "TRUE")])
def test_text_is_read_as_the_other_side_s_double_or_boolean(join, tmp_path, key, spelt):
    pq.write_table(pa.table({"id": [key]}), tmp_path / "typed.parquet")
    text = f"id,n\n{spelt},1\n0,2\n"
    assert join({"p.csv": text}, build="typed.parquet")[1]["n"].to_pylist() == ["1"]
    output, table = join({"p.csv": text + "many,3\n"}, "--overwrite", build="typed.parquet")
    assert (table, "Line 4 has 'many'" in output) == (None, True), output


def test_a_compressed_file_that_was_cut_short_is_refused(join):
    output, table = join({"p.csv.gz": gzip.compress(PEOPLE.encode())[:-12]})
    assert (table, "p.csv.gz can't be read" in output) == (None, True), output
