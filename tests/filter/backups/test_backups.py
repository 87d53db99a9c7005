import numpy as np
import pytest
from support import at_most

from lbf_spark.filter.backups import KINDS, Cuckoo, Fuse
from lbf_spark.filter.backups.bloom import bit_index
from lbf_spark.filter.prf import Digests
from lbf_spark.filter.reader import Reader


def random_digests(count, seed):
    return Digests(*np.random.default_rng(seed).integers(0, 2**64, (2, count), np.uint64))


@pytest.mark.parametrize("kind", KINDS)
def test_any_size_and_rate_holds_every_key_and_reports_its_true_rate(kind):
    random = np.random.default_rng(0)
    fresh = random_digests(100_000, 10**6)
    for seed, count in enumerate([1, 2, 3, *np.geomspace(4, 30_000, 30).astype(int)]):
        rate = max(kind.min_rate, 0.9 * 2 ** -random.uniform(0, 8 if seed % 4 else 31))
        keys = random_digests(count, seed)
        backup = kind.read(Reader(kind.build(keys, rate).to_bytes()))
        assert backup.contains(keys).all()
        assert backup.rate <= rate
        noise = at_most(backup.rate, fresh.size) - backup.rate
        assert backup.contains(fresh).mean() == pytest.approx(backup.rate, abs=noise)


def test_a_fuse_filter_spends_a_fraction_of_a_bit():
    keys = random_digests(200_000, 1)
    six, between, seven = (len(Fuse.build(keys, r).to_bytes()) for r in (2**-6, 0.01, 2**-7))
    assert (between - six) / (seven - six) == pytest.approx(0.72, abs=0.03)


def test_a_fuse_filter_places_keys_whose_first_draw_collides():
    keys = random_digests(100, 2)
    keys.low[:10] = 7
    assert Fuse.build(keys, 0.01).contains(keys).all()


def test_an_empty_cuckoo_cell_matches_nothing():
    empty = Cuckoo(2, 8, 0, np.zeros(4, np.uint8))
    assert not empty.contains(random_digests(10_000, 3)).any()


def test_bloom_indexes_reach_past_32_bits():
    states = np.array([0, 2**64 - 1], np.uint64)
    assert bit_index(states, 2 * 10**9).tolist() == [0, 16 * 10**9 - 1]
