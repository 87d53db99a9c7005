import io
import re
import time
from types import SimpleNamespace

import pandas as pd
from support import at_most, clustered_ints, words

import lbf_spark as lbf
from lbf_spark.display import progress
from lbf_spark.results.explanation import Explanation


def test_names_stay_text_in_html_and_in_a_terminal():
    built = lbf.from_keys(pd.DataFrame({"<img src=x onerror=1>\x1b[2J": [1, 2]}))
    assert "<img" not in built._repr_html_()
    assert "&lt;img" in built._repr_html_()
    assert "\x1b" not in repr(built)


def test_the_plot_draws_each_region_rate():
    built = lbf.from_keys(clustered_ints(9000, 1, True), negatives=clustered_ints(9000, 2, False))
    bars = built.plot().axes[1].patches
    assert [bar.get_height() for bar in bars] == [r.fpr for r in built.report.by_region]
    assert "of a Bloom filter" in repr(built)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_progress_shows_only_on_a_terminal(monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    for stream in (Terminal(), io.StringIO()):
        monkeypatch.setattr("sys.stderr", stream)
        with progress.Progress().step("train"):
            time.sleep(0.01)
        assert ("lbf-spark: train" in stream.getvalue()) == stream.isatty()


def test_an_inner_step_is_not_timed_twice(monkeypatch):
    clock = iter([0, 1, 4, 9])
    monkeypatch.setattr(progress, "time", SimpleNamespace(perf_counter=lambda: next(clock)))
    steps = progress.Progress()
    with steps.step("estimate"), steps.step("pin"):
        pass
    assert steps.timings == {"pin": 3, "estimate": 6}


def test_metrics_tell_when_traffic_has_drifted(caplog):
    def on(traffic):
        built = lbf.from_keys(words(9000, 1, True), negatives=words(9000, 2, False), fpr=0.005)
        passed = built.contains(traffic).mean()
        built.contains(words(9000, 1, True))  # Members don't count.
        assert abs(built.metrics.expected_fpr - passed) <= at_most(passed, 20_000) - passed
        return built

    assert (on(words(20_000, 3, False)).metrics.has_drifted, caplog.text) == (False, "")
    drifted = on(words(20_000, 3, True))
    assert drifted.metrics.has_drifted
    assert "Rebuild" in caplog.text
    assert "over twice the promise" in repr(drifted)
    assert "other traffic has only the worst case" in repr(drifted)


def explained(*runs):
    sides = {"build": "few", "build_keys": "a", "probe": "many", "probe_keys": "b", "note": ""}
    return Explanation.of(
        {"filters": [sides | run for run in runs], "joins": [], "remark": "", "warnings": []}
    )


def test_the_graph_shows_the_share_of_the_whole_table():
    skipped = {"bytes_skipped": 900, "bytes_before_skipping": 1000}
    first, second = {"tested": 100, "kept": 50}, {"tested": 50, "kept": 10, "build": "other"}
    for runs, shares in [
        ([first], ["50%"]),
        ([skipped], ["10%"]),
        ([first | skipped, second | skipped], ["1%", "5%"]),
        ([{}], []),
    ]:
        assert sorted(re.findall(r">([\d.]+%)<", explained(*runs).drawing())) == shares
