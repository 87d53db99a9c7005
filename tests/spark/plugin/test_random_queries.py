"""LBF_TEST_SEEDS=FIRST:LAST runs more of them."""

import os

import pytest
import random_sql
from support import MODE, checked_query

SEEDS = range(
    *map(int, os.environ.get("LBF_TEST_SEEDS", "0:60" if MODE == "local" else "60:72").split(":"))
)


@pytest.mark.short
def test_random_queries_give_the_same_rows_with_filters_forced(spark, conf, tmp_path):
    random_sql.create_tables(spark, tmp_path)
    filtered = dropping = 0
    for seed in SEEDS:
        conf(
            {
                "spark.sql.adaptive.enabled": seed % 4 != 0,
                "spark.sql.autoBroadcastJoinThreshold": ["-1", "2kB", "10MB"][seed % 3],
                "spark.sql.codegen.wholeStage": seed % 7 != 0,
            }
        )
        filters = checked_query(spark, random_sql.query(seed)).filters
        assert not [each for each in filters if "raised" in (each.kind or "")], seed
        filtered += bool(filters)
        dropping += any(each.tested and each.kept < each.tested for each in filters)
    print(f"{len(SEEDS)} queries, {filtered} with filters, {dropping} that dropped rows")
    assert filtered >= 0.6 * len(SEEDS)
    assert dropping >= 0.4 * len(SEEDS)
