"""Builds whose keys are too many for the driver, or are typed otherwise than the probe's."""

import numpy as np
import pytest
from support import REFERENCE

import lbf_spark as lbf


def test_executors_cut_exact_stretches(spark, distributed):
    keys = spark.range(30_000).selectExpr("if(id % 10 = 0, xxhash64(id), id * 2) k")
    built = lbf.build(keys.union(keys), "k", model="auto")
    assert "cut" in built.report.timings
    assert (built.report.keys, built.report.stretches > 0) == (30_000, True)
    assert built.contains(keys.toPandas()).all()
    assert built.contains(np.arange(1001, 50_000, 2)).mean() < 0.001


def test_keys_that_repeat_a_lot_are_sampled_again(spark, distributed):
    keys = spark.range(200_000).selectExpr("string(id % 5000) k")
    built = lbf.build(keys, "k")
    assert built.report.keys == 5000
    assert built.contains(list(map(str, range(5000)))).all()


@pytest.mark.parametrize("text_side", ["build", "probe"])
def test_text_beside_integers_is_compared_as_integers(spark, text_side):
    sides = {"build": spark.range(0, 900, 9), "probe": spark.range(900)}
    sides[text_side] = sides[text_side].selectExpr("concat('0', id) id")
    built = lbf.build(sides["build"], {"id": "id"}, probe=sides["probe"], fpr=1e-6)
    assert built.contains(np.arange(900)).nonzero()[0].tolist() == [*range(0, 900, 9)]


def test_a_build_that_cannot_be_done_names_the_cure(spark):
    rows = spark.range(9).selectExpr("id", "id other")
    for frame, on, options, cure in [
        (spark.readStream.format("rate").load(), "value", {}, "use a static one"),
        (rows, "id", {"probe": rows, "probe_on": ["id", "other"]}, "match them"),
        (rows, 7, {}, "a column name or a list"),
        (rows.toDF("id", "id"), "id", {}, "rename one"),
    ]:
        with pytest.raises(lbf.LbfError, match=cure):
            lbf.build(frame, on, **options)


def test_misuse_is_refused_by_name(spark):
    ids = spark.range(9)
    built = lbf.build(ids, "id", model=None)
    for call, words in [
        (lambda: lbf.build(ids, "id", probe_on="id"), "pass probe= too"),
        (lambda: lbf.join(ids, ids, "id", filter="f.lbf"), "see lbf.load"),
        (lambda: built.apply(ids, ["id", "id"]), "pass 1, not 2"),
        (lambda: built.udf()("id", "id"), "pass that many"),
    ]:
        with pytest.raises(lbf.LbfError, match=words):
            call()


@pytest.mark.classic
def test_a_wrong_place_or_secret_is_refused_by_name(spark, enable, tmp_path):
    (tmp_path / "file").touch()
    ids = spark.range(9)
    for call, words in [
        (lambda: lbf.build(ids, "id", secret="conf:spark.lbf.secret.none"), "is not set"),
        (lambda: lbf.build(ids, "id", secret=REFERENCE).save(tmp_path), "Is a directory"),
        (lambda: enable(filters=tmp_path / "file", secret=REFERENCE), "folder"),
        (lambda: enable(filters=tmp_path, secret=lambda: "x" * 40), "env:NAME"),
        (lambda: enable(filters=tmp_path), "the secret that built them"),
    ]:
        with pytest.raises(lbf.LbfError, match=words):
            call()
