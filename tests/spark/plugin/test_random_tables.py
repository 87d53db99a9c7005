"""Random Parquet and ORC tables give the plain join's rows. See random_tables.py."""

import pytest
from random_tables import PlainFiles, assert_enough_skipped, seeds

pytestmark = pytest.mark.classic
outcomes = []


@pytest.mark.parametrize("seed", seeds("10:50"))
def test_table(spark, conf, tmp_path, seed):
    outcomes.append(PlainFiles(spark, conf, tmp_path, seed).run())


def test_enough_of_those_tables_were_skipped_in():
    if len(outcomes) < 20:
        pytest.skip("It judges the tables above, and too few of them ran.")
    assert_enough_skipped(outcomes)
