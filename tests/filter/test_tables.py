import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import lbf_spark as lbf

BIG = 2**53 + 1
TABLE = pa.table({"text": ["a", "b", None, "d", "e"], "ID": [1, 2, 3, None, BIG]})


@pytest.mark.parametrize(
    "convert",
    [
        lambda table: table,
        lambda table: table.to_batches()[0],
        lambda table: table.to_reader(2),
        lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
        pl.from_arrow,
    ],
)
def test_a_table_comes_back_in_kind(convert):
    by_id = lbf.from_keys({"id": [2, 3, BIG]}, fpr=1e-8)
    by_both = lbf.from_keys([(2, "b"), (BIG, "e"), (1, "x")], fpr=1e-8)
    for kept, ids in [
        (by_id.apply(convert(TABLE)), [2, 3, BIG]),
        (by_both.apply(convert(TABLE), ["ID", "text"]), [2, BIG]),
    ]:
        assert type(kept) is type(convert(TABLE))
        assert pa.table(kept)["ID"].to_pylist() == ids
    with pytest.raises(lbf.LbfError, match="did you mean 'text'"):
        by_id.apply(convert(TABLE), "txt")


def test_duckdb():
    connection, name = duckdb.connect(), 'is "known"; --'
    connection.register("t", TABLE)
    lbf.from_keys([2, BIG], fpr=1e-8).register(name, connection)
    lbf.from_keys([("a", 1)], fpr=1e-8).register("is_pair", connection)
    known = '"is ""known""; --"'
    assert connection.sql(f"SELECT id FROM t WHERE {known}(id)").fetchall() == [(2,), (BIG,)]
    assert connection.sql("SELECT id FROM t WHERE is_pair(text, id)").fetchall() == [(1,)]
    with pytest.raises(duckdb.Error, match="holds bigint and got double"):
        connection.sql(f"SELECT {known}(2.4::double)").fetchall()
