"""Random Parquet and ORC tables, indexed and then changed. See random_indexes.py."""

import pytest
from random_indexes import IndexedFiles
from random_tables import assert_enough_skipped, seeds

pytestmark = [pytest.mark.classic, pytest.mark.usefixtures("patient")]
outcomes = []


@pytest.mark.parametrize("seed", seeds("0:10"))
def test_table(spark, conf, tmp_path, seed):
    outcomes.append(IndexedFiles(spark, conf, tmp_path, seed).run())


def test_enough_of_those_tables_were_skipped_in():
    if len(outcomes) < 10:
        pytest.skip("It judges the tables above, and too few of them ran.")
    assert_enough_skipped(outcomes)
    print(IndexedFiles.skipped_within_files, "queries skipped rows within a file")
    assert IndexedFiles.skipped_within_files
