"""The audit as the command runs it."""

import pyarrow as pa

import lbf_spark as lbf
from lbf_spark.audit.run import audit


def test_a_filter_with_room_to_grow_is_also_attacked_by_inserting():
    keys = [f"key {number}" for number in range(2000)]
    structure = lbf.from_keys(keys, growth=0.2)._structure
    rows = pa.table({"c0": pa.array(keys, pa.large_binary())})
    findings = audit(structure, rows, structure.cap, guesses=2000, seed=0)
    assert [each.game for each in findings].count("inserting") == 2
    assert min(each.guesses for each in findings) >= 1000  # With few, none could be broken.
    assert not any(each.broken for each in findings)
