"""Random Iceberg and Delta tables give the plain join's rows. See random_lakes.py."""

import pytest
from random_lakes import DeltaTable, IcebergTable
from random_tables import assert_enough_skipped, seeds

pytestmark = pytest.mark.server
outcomes = {"iceberg": [], "delta": []}


@pytest.mark.parametrize("seed", seeds("0:14"))
def test_iceberg_table(spark, conf, tmp_path, seed):
    outcomes["iceberg"].append(IcebergTable(spark, conf, tmp_path, seed).run())


@pytest.mark.parametrize("seed", seeds("0:5"))
def test_delta_table(spark, conf, tmp_path, seed):
    outcomes["delta"].append(DeltaTable(spark, conf, tmp_path, seed).run())


@pytest.mark.parametrize("kind", outcomes)
def test_enough_of_those_tables_were_skipped_in(kind):
    if len(outcomes[kind]) < 5:
        pytest.skip("It judges the tables above, and too few of them ran.")
    assert_enough_skipped(outcomes[kind])
