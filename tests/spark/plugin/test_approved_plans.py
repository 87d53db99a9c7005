"""Which filters go where in TPC-H and TPC-DS, planned from the tables' sizes and schemas alone.

After a change to planning, run with LBF_TEST_APPROVE=1 and review the difference in tests/data.
"""

import json
import os
import sys

import pytest
from support import ROOT

import lbf_spark as lbf

sys.path.append(str(ROOT / "benchmarks"))
from tpc import query_texts

PLANS = ROOT / "tests/data/plans"


@pytest.mark.classic
@pytest.mark.parametrize("suite", ["tpch", "tpcds"])
def test_the_plans_are_the_approved_ones(spark, tmp_path, suite):
    session = spark.newSession()  # Its views have common names.
    session.conf.set("spark.sql.autoBroadcastJoinThreshold", "10MB")
    for name, table in json.loads((PLANS / f"{suite}-tables.json").read_text()).items():
        with (tmp_path / name).open("wb") as never_read:
            never_read.truncate(table["bytes"])
        files = session.read.schema(table["columns"]).parquet(str(tmp_path / name))
        files.createOrReplaceTempView(name)
    lbf.enable(session)
    lines = []
    for number, text in query_texts(suite).items():
        lines.append(f"query {number}")
        lines += [
            f"  {each.build} ({each.build_keys}) -> {each.probe} ({each.probe_keys})"
            for each in lbf.explain(session.sql(text)).filters
        ]
    approved = PLANS / f"{suite}.txt"
    if os.environ.get("LBF_TEST_APPROVE"):
        approved.write_text("\n".join(lines) + "\n")
    assert lines == approved.read_text().splitlines()
