"""An index's shards, model and growth, with no Spark."""

import numpy as np
import pyarrow as pa
import pytest
from support import ROOT, SECRET

from lbf_spark.errors import FormatError
from lbf_spark.filter.keyring import Keyring
from lbf_spark.filter.keys.encoding import canonical
from lbf_spark.indexes import blocks, growth, manifest, model, shards
from lbf_spark.indexes.attack_target import of_index
from lbf_spark.indexes.manifest import FileFacts, Manifest
from lbf_spark.indexes.settings import Settings
from lbf_spark.secret import Secret

KEYRING = Keyring.derive(Secret(SECRET.encode(), "test"))
EMPTY = Manifest("t", (), (), Settings())


@pytest.mark.parametrize("seed", range(25))
def test_a_shard_gives_back_its_fingerprints_and_notices_any_change(seed):
    random = np.random.default_rng(seed)
    shard_bits, count = int(random.integers(4)), int(random.choice([1, 7, 9000]))
    bits = int(random.choice([shard_bits + 1, 20, 47, 63]))
    place = shards.Place(
        int(random.integers(1 << shard_bits)), shard_bits, int(3 ** (seed % 9)), seed % 4 * 2
    )
    digests = random.integers(1 << 63 - shard_bits, size=count) | place.number << 63 - shard_bits
    spots = random.integers(place.files, size=count) << blocks.BITS
    pairs = (
        random.choice(digests, count),
        spots | random.integers(1 << place.block_bits, size=count),
    )
    digests, files = shards.distinct(*pairs)
    assert list(zip(digests, files, strict=True)) == sorted(set(zip(*pairs, strict=True)))
    shard, data = shards.write("a.part", place, bits, digests, files, KEYRING)
    got = shards.read(shard, place, data, KEYRING)
    assert np.array_equal(got, (digests >> 63 - bits << 63 - bits, files))
    changed = bytearray(data)
    changed[random.integers(len(data))] ^= 1
    with pytest.raises(FormatError):
        shards.read(shard, place, bytes(changed), KEYRING)


def after_a_run(index, name, keys):
    """One more file of random keys. Its shards have their sizes, and no bytes."""
    nothing = model.Model((), (), None)
    drafts, written = growth.drafts(index, {name: blocks.Cut(keys)}, nothing, keys), {}
    for draft in drafts:
        entries = sum(index.files[each].keys if each != name else keys for each in draft.files)
        for number in range(1 << draft.shard_bits):
            shard = shards.Shard("", 0, entries >> draft.shard_bits, draft.bits, 0)
            written[draft.first_shard + number] = shard
    grown = growth.grown(index, nothing, drafts, written, {name: FileFacts(keys, False)})
    return grown, sum(shard.entries for shard in written.values())


@pytest.mark.parametrize("files_kept", [8760, 720])
def test_a_year_of_hourly_runs_keeps_its_rate_and_few_lists(files_kept):
    index, rewritten, most_lists = EMPTY, 0, 0
    for hour in range(8760):
        if hour % 24 == 0:
            index = index.keeping(set(list(index.files)[-files_kept:]))
        index, entries = after_a_run(index, str(hour), 4096)
        rewritten, most_lists = rewritten + entries, max(most_lists, len(index.strays))
        assert index.stray_rate < 1e-6 / 2
    assert most_lists <= 26
    assert rewritten < 15 * 8760 * 4096
    assert sum(keys.entries for keys in index.strays) < 2 * index.keys


def learned(files, probe=None, index=EMPTY):
    numbers = np.concatenate([np.full(len(keys), at) for at, keys in enumerate(files)])
    marks = [model.marks(pa.array(keys)) for keys in files]
    sample = numbers, np.concatenate(marks)
    found = model.learn(index, [100 * len(keys) for keys in files], sample, marks[-4:], probe, 29)
    return found, found.stray_share(*sample)


def test_files_written_side_by_side_share_a_region_and_a_backfill_gets_none():
    random = np.random.default_rng(0)
    hours = [random.integers(10**6, size=500) + 10**6 * (at // 4) for at in range(80)]
    found, strays = learned([random.integers(2 * 10**7, size=500), *hours])
    assert [len(each.files) for each in found.ranges] == [4] * 20
    assert strays < 0.02


def test_keys_that_are_late_from_anywhere_make_every_region_exact_enough():
    random = np.random.default_rng(0)
    files = [np.arange(5000) + 5000 * at for at in range(20)]
    for at, keys in enumerate(files):
        keys[::100] = random.integers(5000 * at + 1, size=50)
    found, _ = learned(files)
    assert len(found.ranges) == 20
    assert 0.01 * np.mean([each.rate for each in found.ranges]) < 1e-6


@pytest.mark.parametrize("seed", range(40))
def test_regions_never_overlap(seed):
    random, index = np.random.default_rng(seed), EMPTY
    for _ in range(5):
        starts = random.integers(-(10**4), 10**4, random.integers(1, 9))
        files = [at + random.integers(10 ** random.integers(5), size=300) for at in starts]
        found, _ = learned(files, index=index)
        keys = manifest.KeyList(("f",), (shards.Shard("", 0, 30_000, 30, 0),))
        new = [manifest.Region(each.low, each.high, 0, keys) for each in found.ranges]
        regions = sorted([*index.regions, *new], key=lambda each: each.low)
        index = Manifest("t", (), (), Settings(), regions=tuple(regions))
    cuts = [cut for region in index.regions for cut in (region.low, region.high)]
    assert cuts == sorted(cuts) != []


def test_an_index_of_format_1_opens_whole():
    """Of the texts "k000000" to "k005999" with 7 as a second column, in six files."""
    folder = ROOT / "tests/data/v1.index"
    opened = manifest.verified(
        next(folder.glob("*.manifest")).read_bytes(), Secret(SECRET.encode(), "test")
    )
    index, target = opened.manifest, of_index(opened, lambda name: (folder / name).read_bytes())
    texts = pa.array([f"k{number:06}".encode() for number in range(9000)])
    found = target.test(canonical([texts, pa.array([7] * 9000)]))
    assert (found[:6000].all(), found[6000:].sum()) == (True, 0)
    assert (index.keys, len(index.regions), len(index.strays)) == (6000, 6, 1)
    assert index.settings == Settings()
