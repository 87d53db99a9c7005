import numpy as np
import pytest
from support import REFERENCE, at_most, patchwork

import lbf_spark as lbf


@pytest.mark.parametrize(
    ("share", "bits"), [(0.999, 0.1), (0.5, 2.2), (0.25, 4.2), (0.1, 5.6), (0.03, 7.3)]
)
def test_dense_ids_are_small_and_exact(share, bits):
    ids = np.random.default_rng(0).permutation(round(100_000 / share)) - 5000
    built = lbf.from_keys(ids[:100_000])
    assert 8 * built.nbytes / 100_000 <= bits
    assert built.contains(ids).tolist() == [True] * 100_000 + [False] * (len(ids) - 100_000)


@pytest.mark.parametrize("seed", range(25))
def test_any_mix_of_densities_loses_no_key_and_keeps_its_rate(seed, tmp_path):
    keys, near = patchwork(seed)
    options = {"negatives": near[::2]} if seed % 2 else {}
    lbf.from_keys(keys, secret=REFERENCE, **options).save(tmp_path / "f")
    built = lbf.load(tmp_path / "f", secret=REFERENCE)
    assert (built.contains(keys).all(), built.report.keys) == (True, len(keys))
    assert built.contains(near[1::2]).mean() <= at_most(0.011, len(near) // 2)
    assert built.nbytes <= 1.01 * lbf.from_keys(keys, model=None).nbytes + 16


def test_the_rate_that_stretches_save_is_spent_only_if_negatives_show_it():
    random = np.random.default_rng(0)
    keys = np.append(np.arange(0, 100_000, 2), random.integers(10**6, 2**62, 50_000))
    traffic = np.append(np.arange(1, 100_000, 2), random.integers(10**6, 2**62, 10_000))
    blind, shown = (lbf.from_keys(keys, negatives=n).report for n in (None, traffic))
    assert blind.worst_case_fpr <= 0.01 < 0.04 < shown.worst_case_fpr <= 0.1
    assert shown.expected_fpr <= 0.01
    assert shown.bytes < 0.8 * blind.bytes


def test_days_are_exact_and_no_model_shows_no_key():
    days = np.arange("2020-01-01", "2024-01-01", dtype="datetime64[D]")
    assert lbf.from_keys(days).report.stretches == 1
    assert lbf.from_keys(days, model=None).report.stretches == 0


def test_a_budget_is_kept():
    keys = np.random.default_rng(0).permutation(3_000_000)[:50_000]
    roomy, tight = (lbf.from_keys(keys, max_bytes=size) for size in (60_000, 30_000))
    assert (roomy.report.expected_fpr, tight.report.stretches) == (0, 0)
    assert tight.nbytes <= 30_000
