import numpy as np
import pytest
from support import at_most, clustered_ints, words

import lbf_spark as lbf
from lbf_spark.audit.targets import Dataset


@pytest.mark.parametrize("make", [clustered_ints, words])
@pytest.mark.parametrize("backup", ["auto", "bloom", "fuse", "cuckoo"])
def test_a_model_saves_bytes_and_keeps_both_rates(make, backup):
    keys, unseen = make(20_000, 1, True), make(50_000, 3, False)
    learned = lbf.from_keys(keys, negatives=make(20_000, 2, False), backup=backup, fpr=0.005)
    assert learned.contains(keys).all()
    assert learned.contains(unseen).mean() <= at_most(0.006, len(unseen))
    assert learned.report.expected_fpr <= 0.005 < learned.report.worst_case_fpr <= 0.1
    assert learned.nbytes < 0.8 * lbf.from_keys(keys, backup=backup, fpr=0.005).nbytes


def test_no_model_wins_on_random_keys():
    keys, negatives = np.random.default_rng(0).integers(0, 2**62, (2, 30_000))
    report = lbf.from_keys(keys, negatives=negatives).report
    assert (report.model, report.regions) == ("none", 1)
    assert report.bytes < 0.9 * report.bloom_bytes


def test_two_regions_and_a_lower_cap_are_obeyed():
    keys, negatives = clustered_ints(20_000, 1, True), clustered_ints(20_000, 2, False)
    report = lbf.from_keys(keys, negatives=negatives, regions=2, worst_case_fpr=0.03).report
    assert report.regions == 2
    assert 0.02 < report.worst_case_fpr <= 0.03


def test_a_region_with_no_keys_rejects_outright():
    built = lbf.from_keys(
        np.arange(0, 40_000, 2), negatives=np.arange(1, 10**6, 14), fpr=0.001, backup="fuse"
    )
    assert not built.contains(np.arange(50_000, 10**6)).any()


def test_trees_learn_from_several_columns():
    def pairs(seed, member):
        return {"shop": np.arange(20_000) % 7, "id": clustered_ints(20_000, seed, member)}

    built = lbf.from_keys(pairs(1, True), negatives=pairs(2, False))
    assert "leaves" in built.report.model
    assert built.contains(pairs(1, True)).all()


def test_a_hot_negative_is_weighed_as_the_traffic_weighs_it():
    keys, cold = clustered_ints(20_000, 1, True), clustered_ints(10_000, 2, False)
    for hot in np.sort(keys)[[3000, 10_000, 17_000]] + 1:  # In the thick of the keys.
        built = lbf.from_keys(keys, negatives=np.append(cold, np.full(10_000, hot)))
        region = built._structure.routing.route(Dataset.of([hot]).keys)[0]
        assert built.report.by_region[region].fpr <= 0.02


def test_members_among_the_negatives_are_set_aside():
    keys, negatives = clustered_ints(20_000, 1, True), clustered_ints(20_000, 2, False)
    clean, mixed = (
        lbf.from_keys(keys, negatives=n) for n in (negatives, np.append(negatives, keys))
    )
    assert mixed.nbytes == pytest.approx(clean.nbytes, rel=0.03)


@pytest.mark.parametrize("backup", ["auto", "bloom", "cuckoo"])
def test_a_budget_is_kept_and_one_too_small_names_a_minimum_that_works(backup):
    keys = clustered_ints(10_000, 1, True)
    options = {"negatives": clustered_ints(10_000, 2, False), "backup": backup}
    assert 15_000 < lbf.from_keys(keys, max_bytes=18_000, **options).nbytes <= 18_000
    with pytest.raises(lbf.LbfError, match=r"the minimum is \d+ bytes") as refusal:
        lbf.from_keys(keys, max_bytes=1000, **options)
    minimum = int(str(refusal.value).split("minimum is ")[1].split()[0])
    tight = lbf.from_keys(keys, max_bytes=minimum, **options)
    assert tight.nbytes <= minimum
    assert tight.report.worst_case_fpr <= 0.1
    assert tight.contains(keys).all()


def test_shards_and_repeated_keys(monkeypatch):
    monkeypatch.setattr("lbf_spark.filter.building.SHARD_KEYS", 3000)
    keys, unseen = clustered_ints(20_000, 1, True), clustered_ints(100_000, 3, False)
    built = lbf.from_keys(np.tile(keys, 3), negatives=clustered_ints(20_000, 2, False))
    assert (built.report.shards, built.report.keys) == (7, len(set(keys)))
    assert built.contains(keys).all()
    assert built.contains(unseen).mean() <= at_most(0.012, len(unseen))


def test_a_build_that_keeps_no_model_says_what_it_tried():
    random = np.random.default_rng(0)
    keys, others = ([random.bytes(8).hex() for _ in range(45_000)] for _ in range(2))
    built = lbf.from_keys(keys, negatives=others)
    assert "tried on 10,000 keys, the best (" in str(built)
    assert "unmatched rows" in lbf.from_keys(keys[:999], negatives=others[:9]).report.why_no_model
    (axes,) = built.plot().axes
    assert [bar.get_width() for bar in axes.patches] == [built.report.bloom_bytes, built.nbytes]
