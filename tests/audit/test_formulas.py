"""Expected values are from the figures of Almashaqbeh, Bishop and Tirmazi. The curves are lines."""

import pytest
from support import clustered_ints

import lbf_spark as lbf
from lbf_spark.audit.formulas import Setting, bloom_rate, mixed_rate, worst_case_rate


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (1_700_000, (0.023495, 0.169573, 0.096364)),
        (223_088, (0.000511, 0.025909, 0.013209)),
        (300_000, (0.000912, 0.034536, 0.017723)),
    ],
)
def test_one_hash_function_gives_the_alpha_curves(keys, expected):
    setting = Setting(keys, hashes=1)
    assert (setting.rate(0), setting.rate(1), setting.classical_rate) == pytest.approx(
        expected, abs=1e-5
    )


def test_one_hash_function_gives_the_strategy_and_q_n_curves():
    setting = Setting(1_700_000, hashes=1)
    found = [
        setting.rate(0.2, **{name: end})
        for name in ("aimed_at_a", "negative_share")
        for end in (0, 1)
    ]
    assert found == pytest.approx([0.022479, 0.082942, 0.045682, 0.059739], abs=1e-5)
    assert worst_case_rate(*setting.backup_rates) == setting.rate(1, aimed_at_a=1)


def test_the_optimal_count_moves_the_break_even_from_half_to_a_hundredth():
    assert Setting(1_700_000, hashes=1).break_even == pytest.approx(0.5, abs=0.01)
    assert Setting(1_700_000).break_even == pytest.approx(0.01, abs=0.005)


def test_at_the_reported_share_a_filter_ties_with_a_classical_one():
    report = lbf.from_keys(
        clustered_ints(9000, 1, True), negatives=clustered_ints(9000, 2, False), fpr=0.005
    ).report
    attacked = mixed_rate(report.expected_fpr, report.worst_case_fpr, 0, report.break_even_share, 1)
    assert attacked == pytest.approx(bloom_rate(report.keys, 8 * report.bytes))
