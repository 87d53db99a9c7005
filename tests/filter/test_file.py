import os
import pickle
import signal
import struct
import subprocess
import sys
import tracemalloc
import zlib

import numpy as np
import pytest
from saved_filters import SAVED, members
from sklearn.naive_bayes import GaussianNB
from support import REFERENCE, ROOT, clustered_ints, damaged, words

import lbf_spark as lbf
from lbf_spark.filter.structure import Structure


@pytest.mark.parametrize("name", SAVED)
def test_a_filter_saved_in_any_format_opens_whole(name):
    loaded = lbf.load(ROOT / "tests/data" / f"{name}.lbf", secret=REFERENCE)
    assert loaded.contains(members(name)).all()
    assert loaded.contains(members(name, False)).mean() < 0.05
    assert loaded.report.regions > 1 or loaded.report.stretches == 4


def test_a_classifier_saved_in_format_1_opens_whole():
    loaded = lbf.load(ROOT / "tests/data/v1-pipeline.lbf", secret=REFERENCE)
    assert (loaded.report.model, loaded.report.regions > 1) == ("Pipeline (joblib)", True)
    assert loaded.contains(members("ngrams")).all()


def test_a_filter_pickled_by_the_first_release_opens_whole():
    loaded = pickle.loads((ROOT / "tests/data/v1-filter.pickle").read_bytes())
    assert loaded.contains(members("steps")).all()
    assert loaded.contains(members("steps", False)).mean() < 0.05


@pytest.mark.parametrize("name", SAVED)
def test_each_save_is_encrypted_under_a_nonce_of_its_own(name, tmp_path):
    loaded = lbf.load(ROOT / "tests/data" / f"{name}.lbf", secret=REFERENCE)
    pieces = []
    for path in (tmp_path / "first", tmp_path / "second"):
        loaded.save(path)
        assert lbf.load(path, secret=REFERENCE).contains(members(name)).all()
        sealed = path.read_bytes()[46:]
        assert len(zlib.compress(sealed)) > len(sealed)
        pieces.append({sealed[at : at + 8] for at in range(len(sealed) - 8)})
    assert not pieces[0] & pieces[1]


def test_nbytes_is_the_file_size(tmp_path):
    built = lbf.from_keys(range(1000), secret=REFERENCE)
    built.save((tmp_path / "new folder" / "f").as_uri())
    assert [file.stat().st_size for file in (tmp_path / "new folder").iterdir()] == [built.nbytes]


def test_no_damaged_file_is_opened_or_unpickled(tmp_path, monkeypatch):
    path = tmp_path / "f"
    options = {"negatives": words(300, 2, False), "model": GaussianNB(), "secret": REFERENCE}
    lbf.from_keys(words(300, 1, True), **options).save(path)
    good = path.read_bytes()
    monkeypatch.setattr("joblib.load", lambda *_: pytest.fail("unpickled"))
    random = np.random.default_rng(0)
    places = [*range(120), *random.integers(len(good), size=200).tolist(), len(good) - 1]
    flipped = [good[:at] + bytes([good[at] ^ 1 << at % 8]) + good[at + 1 :] for at in places]
    for bad in [*flipped, *(good[:at] for at in places), good + b"\0", random.bytes(500)]:
        path.write_bytes(bad)
        with pytest.raises(lbf.LbfError):
            lbf.load(path, secret=REFERENCE)


@pytest.mark.parametrize("name", SAVED)
def test_the_parser_survives_damage_under_a_valid_mac(name):
    good = lbf.load(ROOT / "tests/data" / f"{name}.lbf", secret=REFERENCE)._structure
    random, refused = np.random.default_rng(0), 0
    for _ in range(int(os.environ.get("LBF_TEST_FUZZ", 400))):
        try:
            opened = Structure.open(damaged(good, random), good.keyring)
            assert len(opened.contains(members(name)[:50])) == 50
        except lbf.LbfError:
            refused += 1
    assert refused > 50


@pytest.mark.parametrize(
    ("change", "secret", "message"),
    [
        (lambda data: data, lambda: "w" * 32, "Wrong secret"),
        (lambda data: data, None, "set LBF_SECRET"),
        (lambda data: data[:8] + b"\4\0" + data[10:], REFERENCE, "version 4.*upgrade"),
        (lambda data: data[:10] + struct.pack("<Q", 2**60) + data[18:], REFERENCE, "truncated"),
        (lambda data: data[:-1] + bytes([data[-1] ^ 1]), REFERENCE, "altered"),
        (lambda data: b"PAR1" + data, REFERENCE, "not an lbf-spark filter"),
    ],
)
def test_each_refusal_says_what_is_wrong(tmp_path, change, secret, message):
    (tmp_path / "f").write_bytes(change((ROOT / "tests/data/v1-steps-fuse.lbf").read_bytes()))
    with pytest.raises(lbf.LbfError, match=message):
        lbf.load(tmp_path / "f", secret=secret)


@pytest.mark.parametrize(
    ("length", "message"), [(100 << 20, "damaged"), (2_100_000_000, "the limit is")]
)
def test_a_large_bad_file_is_refused_in_little_memory(tmp_path, length, message):
    good = (ROOT / "tests/data/v1-steps-fuse.lbf").read_bytes()
    with (tmp_path / "f").open("wb") as file:
        file.write(good[:10] + struct.pack("<Q", length) + good[18:])
        file.truncate(length)
    tracemalloc.start()
    with pytest.raises(lbf.LbfError, match=message):
        lbf.load(tmp_path / "f", secret=REFERENCE)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 << 20


def test_a_kill_during_save_leaves_the_old_file(tmp_path):
    lbf.from_keys([1], secret=REFERENCE).save(tmp_path / "f")
    before = (tmp_path / "f").read_bytes()
    script = (
        "import os, sys, lbf_spark as lbf\n"
        "os.fsync = lambda _: os.kill(os.getpid(), 9)\n"
        f"lbf.from_keys(range(9999), secret={REFERENCE!r}).save(sys.argv[1])"
    )
    assert (
        subprocess.run([sys.executable, "-c", script, tmp_path / "f"]).returncode == -signal.SIGKILL
    )
    assert (tmp_path / "f").read_bytes() == before


def test_nothing_passes_outside_the_spans_by_which_a_reader_skips():
    keys, others = clustered_ints(20_000, 0, True), clustered_ints(20_000, 1, False)
    built = lbf.from_keys(keys, negatives=others)
    tried = np.append(keys, others)
    spans, passing = built._structure.spans, tried[built.contains(tried)][:, None]
    assert built.report.regions > 1
    assert ((spans[:, 0] <= passing) & (passing <= spans[:, 1])).any(axis=1).all()
    assert lbf.from_keys(keys, model=None)._structure.spans is None
    assert lbf.from_keys(range(999), growth=0.5).add([-5])._structure.spans is None
