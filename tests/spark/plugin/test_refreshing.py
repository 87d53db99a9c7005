"""A stored filter keeps up with a table that grows."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import REFERENCE, checked_query

import lbf_spark as lbf

pytestmark = pytest.mark.classic


@pytest.fixture
def table(spark, run, tmp_path):
    class Table:
        path, file = tmp_path / "keys", tmp_path / "filters/k"

        def append(self, start, stop, folder=""):
            rows = spark.range(start, stop, 1, 1).selectExpr("concat('u', id * 3) k")
            rows.write.parquet(str(self.path / folder), mode="append")

        def nightly(self, flags="--growth 0.5", keys="keys"):
            job = f"build --build @{keys} --on k --if-stale --output @filters/k --json"
            code, said = run(f"{job} --secret {REFERENCE} {flags}")
            assert code == 0, said
            return json.loads(said)

        def served(self):
            def query():
                probe = spark.range(6000).selectExpr("concat('u', id) k")
                return probe.join(spark.read.parquet(str(self.path)), "k", "right")

            used = checked_query(spark, query, filters=self.file.parent, secret=REFERENCE)
            return used.filters[0].kind == "stored"

    return Table()


def test_it_reads_only_new_files_until_the_room_is_gone(table):
    table.append(0, 1000)
    first = table.nightly()
    (old,) = table.path.glob("*.parquet")
    table.append(1000, 1008)
    assert not table.served()

    grown = table.nightly()
    assert (grown["files_read"], first["room"] - 8 <= grown["room"] < first["room"]) == (1, True)
    assert (table.served(), table.nightly()) == (True, {"skipped": True})

    table.append(1008, 1900)
    assert table.nightly()["rebuilt"] == "the new keys don't fit"
    assert table.served()
    old.unlink()
    assert "changed or removed" in table.nightly()["rebuilt"]


def test_it_grows_in_a_thread_that_did_not_make_the_session(table):
    table.append(0, 1000)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(table.nightly).result()
        table.append(1000, 1008)
        assert pool.submit(table.nightly).result()["files_read"] == 1
        assert pool.submit(table.served).result()


def test_any_other_option_rebuilds_it(table):
    table.append(0, 100)
    table.nightly("")
    assert table.nightly("--fpr 0.01") == {"skipped": True}
    changes = ["--max-bytes 4k", "--max-bytes 5k", "--growth 0.5", "--growth 1", "--backup bloom"]
    for flags in [*changes, "--model none", "--regions 2", "--probe @keys"]:
        assert table.nightly(flags)["rebuilt"] == "its options differ"
    assert table.nightly("--probe @keys") == {"skipped": True}


def test_add_keeps_it_in_use_once_it_holds_every_file(spark, table):
    def add(path):
        loaded = lbf.load(table.file, secret=REFERENCE)
        loaded.add(spark.read.parquet(str(path))).save(table.file)

    table.append(0, 1000)
    table.nightly()
    table.append(1000, 1008)
    add(table.path)
    assert (table.served(), table.nightly()) == (True, {"skipped": True})

    before = set(table.path.glob("*.parquet"))
    table.append(1008, 1016)
    (new,) = set(table.path.glob("*.parquet")) - before
    add(new)
    assert table.served()

    table.append(1016, 1024)
    add(new)
    assert not table.served()


def test_a_filter_of_another_table_or_of_none_is_built_again(spark, table, tmp_path):
    table.append(0, 100)
    table.nightly()
    table.path.rename(tmp_path / "moved")
    assert "its table, or how that is read" in table.nightly(keys="moved")["rebuilt"]
    lbf.from_keys({"k": ["u0"]}, secret=REFERENCE).save(table.file)
    assert "no record of its source" in table.nightly(keys="moved")["rebuilt"]
