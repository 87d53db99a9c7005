"""Random Iceberg and Delta tables, indexed and then changed. See random_indexes.py."""

import pytest
from random_indexes import IndexedDelta, IndexedIceberg
from random_tables import assert_enough_skipped, seeds

pytestmark = [pytest.mark.server, pytest.mark.usefixtures("patient")]
outcomes = {"iceberg": [], "delta": []}


@pytest.mark.parametrize("seed", seeds("0:4"))
def test_iceberg_table(spark, conf, tmp_path, seed):
    outcomes["iceberg"].append(IndexedIceberg(spark, conf, tmp_path, seed).run())


@pytest.mark.parametrize("seed", seeds("0:4"))
def test_delta_table(spark, conf, tmp_path, seed):
    outcomes["delta"].append(IndexedDelta(spark, conf, tmp_path, seed).run())


@pytest.mark.parametrize("kind", outcomes)
def test_enough_of_those_tables_were_skipped_in(kind):
    if not outcomes[kind]:
        pytest.skip("It judges the tables above, and none of them ran.")
    assert_enough_skipped(outcomes[kind])
    within_files = {"iceberg": IndexedIceberg, "delta": IndexedDelta}[kind].skipped_within_files
    print(within_files, "queries skipped rows within a file")
    assert within_files
