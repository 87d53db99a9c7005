"""The same table and queries, saved as people save them: `compare` is right, or refuses by name.

LBF_TEST_COMMANDS=0:500 runs more seeds.
"""

import bz2
import csv
import gzip
import io
import json
import os
import random
import re
from collections import Counter

import pytest

from lbf_spark.cli import main

SEEDS = range(*map(int, os.environ.get("LBF_TEST_COMMANDS", "0:12").split(":")))
WORDS = ["Åse", "José", "Lind, B", 'a "b"', "x;y", "two\nlines", "Anna", "it's", "a|b", "#7"]
CELLS = {
    "id": lambda dice: str(dice.randrange(1000)).zfill(3),
    "name": lambda dice: dice.choice(WORDS),
    "city": lambda dice: dice.choice(["Oslo", "Zürich", "Rome"]),
    "price": lambda dice: f"{dice.uniform(-9, 999):.2f}",
    "day": lambda dice: f"2024-{dice.randrange(1, 13):02}-{dice.randrange(1, 29):02}",
}
# `|` stands for the delimiter, and `~` for as many as fill the row.
TITLES = [
    "Customers",
    "Customers\nMarch\n",
    "Customers~\n~",
    "# exported by hand\n# source: the shop",
    "# exported| by hand",
    "Customers| March\n",
    "Exported|2024-03-04\n",
]
REMARKS = ["", "-- it's; a remark\n", "/* a; /* b */ c */\n", "/* ';' */ ", "\n\n"]
OPEN_REMARK = "/* reads data/*.csv */\n"


def random_table(dice):
    names = dice.sample(sorted(CELLS), dice.randrange(2, 5))
    rows = [[CELLS[name](dice) for name in names] for _ in range(dice.choice([2, 3, 9, 260]))]
    for _ in range(dice.randrange(3)):  # One cell of each row stays, or it would be an empty row.
        dice.choice(rows)[dice.choice([0, len(names) - 1][: len(names) - 1])] = None
    return names, rows


def as_csv(dice, names, rows):
    """The text, and whether a reader may be in doubt about its header."""
    delimiter, text = dice.choice(",,;\t|"), io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=dice.choice(["\n", "\r\n"]))
    title = dice.choice(TITLES) if dice.random() < 0.5 else ""
    if title:
        text.write(title.replace("~", "|" * (len(names) - 1)).replace("|", delimiter) + "\n")
    elif dice.random() < 0.2:
        text.write(f"sep={delimiter}\n")
    writer.writerow(dice.choice([str, str.upper, "{} ".format])(name) for name in names)
    for row in rows:
        writer.writerow(row)
        if dice.random() < 0.05:
            text.write(dice.choice(["\n", delimiter * (len(names) - 1) + "\n"]))
    return text.getvalue().removesuffix(dice.choice(["", "\r\n"])), bool(title)


def as_json(dice, names, rows):
    objects = [dict(zip(names, row, strict=True)) for row in rows]
    options = {"ensure_ascii": dice.random() < 0.5, "indent": dice.choice([None, None, 2])}
    if dice.random() < 0.5:
        return json.dumps(objects, **options), False
    return dice.choice(["\n", "\r\n", "\n\n"]).join(
        json.dumps(o, **options) for o in objects
    ), False


def save(dice, folder, stem, extension, text):
    """The path, and the flag that the command will have to ask for, or nothing."""
    encoding = dice.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"])
    suffix, compress = dice.choice(
        [("", bytes)] * 4 + [(".gz", gzip.compress), (".bz2", bz2.compress)]
    )
    path = folder / f"{stem}{dice.choice([str, str.upper])(extension)}{suffix}"
    path.write_bytes(compress(text.encode(encoding)))
    return path, encoding == "cp1252" and not text.isascii()


def script(dice, queries):
    """The text, and how many of the queries come before a comment that never ends."""
    remarks = [dice.choice(REMARKS) for _ in queries]
    closed = dice.randrange(len(queries)) if dice.random() < 0.15 else len(queries)
    remarks[closed : closed + 1] = [OPEN_REMARK]
    parts = map(str.__add__, remarks, queries)
    text = dice.choice([";", ";\n", " ;;\n\n"]).join(parts) + dice.choice(["", ";", "; -- end"])
    return text.replace("\n", dice.choice(["\n", "\r\n"])), closed


@pytest.mark.parametrize("seed", SEEDS)
def test_compare_is_right_or_refuses_by_name(spark, tmp_path, capsys, seed):
    def compare(*flags):
        try:
            main(["compare", str(sql), "--table", f"t={table}", "--json", *flags])
            status = 0
        except SystemExit as done:
            status = done.code
        return status, *capsys.readouterr()

    dice, folder = random.Random(seed), tmp_path / ["data", "my files (2)", "données"][seed % 3]
    folder.mkdir()
    names, rows = random_table(dice)
    extension, write = dice.choice([(".csv", as_csv)] * 3 + [(".json", as_json)])
    text, has_title = write(dice, names, rows)
    table, is_code_page = save(dice, folder, "t", extension, text)
    queries = [f"SELECT {names[0]}\nFROM t", f"SELECT ';é' FROM t WHERE `{names[-1]}` IS NULL"]
    text, closed = script(dice, queries)
    sql, sql_is_code_page = save(dice, folder, "q", ".sql", text)

    # Most seeds only plan, which takes a tenth of the time. Their rows are read below.
    flags = ["--rounds", "1"] if seed % 6 == 0 else ["--plan-only"]
    for file in [sql] * sql_is_code_page + [table] * is_code_page:
        status, _, error = compare(*flags)
        assert (status, f"{file.name}: Line" in error) == (1, True), error
        flags += re.search(r"as in (--.*)\.$", error)[1].split()
    status, output, error = compare(*flags)
    if has_title and not output:
        assert (status, f"{table.name}: Line" in error, "header" in error) == (1, True, True), error
        return

    assert output, error
    assert Counter(map(tuple, spark.table("t").select(names).collect())) == Counter(
        map(tuple, rows)
    )
    counts = [len(rows), sum(row[-1] is None for row in rows)]
    wanted = [("equal", n) if "--rounds" in flags else ("planned", None) for n in counts][:closed]
    reported = json.loads(output)["queries"]
    if closed < len(queries):
        wanted.append(("refused", None))
        assert "never ends" in reported[-1]["error"]
    assert [(each["result"], each["rows"]) for each in reported] == wanted
    assert status == (closed < len(queries))
