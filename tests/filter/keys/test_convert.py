import datetime as dt
import pickle
from datetime import date, datetime, timezone
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from support import REFERENCE, SECRET

import lbf_spark as lbf
from lbf_spark.filter.options import Options
from lbf_spark.options import from_properties

BIG = 2**53 + 1


def exact(keys):
    return lbf.from_keys(keys, fpr=1e-8)


@pytest.mark.parametrize(
    ("keys", "others"),
    [
        ([0, -(2**63), 2**63 - 1, BIG], [1, BIG - 1]),
        (["", "a", "a\0", "é", "x" * 60_000], ["\0", "A", "x" * 59_999, "x" * 70_000]),
        ([b"", b"\xff\0"], [b"\xff"]),
        ([date(1, 1, 1), date(2024, 2, 29)], [date(2024, 3, 1)]),
        (
            [datetime(2024, 1, 1, tzinfo=timezone.utc)],
            [datetime(2024, 1, 1, 1, tzinfo=timezone.utc)],
        ),
        ([Decimal("2.50"), Decimal("-1.25")], [Decimal("2.51")]),
        ([True], [False]),
        ([("ab", "c", 1)], [("a", "bc", 1), ("ab", "c", None)]),
    ],
    ids=["int", "str", "bytes", "date", "timestamp", "decimal", "bool", "tuple"],
)
def test_each_key_type(keys, others):
    assert exact(keys).contains(keys + others).tolist() == [True] * len(keys) + [False] * len(
        others
    )


def test_floats_have_one_zero_and_one_nan():
    other_nan = np.array([0xFFF8000000000001], np.uint64).view(np.float64)[0]
    assert exact([0.0, np.nan]).contains(np.array([-0.0, other_nan, 1.0])).tolist() == [1, 1, 0]


@pytest.mark.parametrize(
    "container",
    [
        list,
        tuple,
        iter,
        lambda v: pd.Series(v, dtype="Int64"),
        pa.array,
        lambda v: pa.chunked_array([v[:1], v[1:]]),
    ],
)
def test_containers_and_nulls(container):
    built = exact(container([BIG, None, 7]))
    assert built.contains(container([7, None, BIG, BIG - 1])).tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize("dtype", ["object", "string", "category", "str"])
def test_pandas_strings(dtype):
    assert exact(np.array(["a\0b", "c"])).contains(
        pd.Series(["a\0b", "d"], dtype=dtype)
    ).tolist() == [1, 0]


def test_named_columns_are_matched_by_name():
    built = exact(pd.DataFrame({"a": [1], "b": [2]}))
    assert built.contains({"b": [2, 1], "a": [1, 2]}).tolist() == [1, 0]


def test_no_keys():
    assert not lbf.from_keys([]).contains(np.arange(1000)).any()
    assert lbf.from_keys([(1, "a")]).contains([]).tolist() == []


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: exact([1]).contains(["1"]), "holds bigint and got string"),
        (lambda: exact([1]).contains([1.0]), "use Int64"),
        (lambda: exact([1]).contains(np.array([2**63], np.uint64)), "doesn't fit"),
        (lambda: exact([1, "a"]), "single type"),
        (lambda: exact("abc"), "must be a collection"),
        (lambda: exact([(1, 2), (3,)]), "one length"),
        (lambda: exact(["x" * 65_537]), "limit is 65,536"),
        (lambda: lbf.from_keys([1], fpr=0), "fpr must be"),
        (lambda: lbf.from_keys([1], fpr=0.1, max_bytes=99), "give one"),
        (lambda: lbf.from_keys([1], fpr=0.1, worst_case_fpr=0.01), "below fpr"),
        (lambda: lbf.from_keys([1], backup="blom"), "did you mean 'bloom'"),
        (lambda: lbf.from_keys([1], model="tree"), "classifier instance"),
        (lambda: lbf.from_keys([1], regions=65), "1 to 64"),
        (lambda: lbf.from_keys([1], secret="env:LBF_UNSET"), "LBF_UNSET is not set.*keygen"),
        (lambda: lbf.from_keys([1], secret="file:/no/such"), "can't be read.*keygen"),
        (lambda: lbf.from_keys([1], secret=lambda: "short"), "too short.*keygen"),
        (lambda: lbf.from_keys([1]).save("never-written"), "throwaway"),
        (lambda: pickle.dumps(lbf.from_keys([1])), "env: or file:"),
    ],
)
def test_bad_input_names_cause_and_cure(call, message):
    with pytest.raises(lbf.LbfError, match=message):
        call()


def test_a_pasted_secret_or_a_failing_callable_is_not_echoed():
    def failing():
        raise ValueError(SECRET)

    for source in (SECRET, failing):
        with pytest.raises(lbf.LbfError) as refusal:
            lbf.from_keys([1], secret=source)
        assert SECRET not in str(refusal.value)
        assert refusal.value.__context__ is None


def test_one_secret_opens_a_filter_by_any_route(tmp_path, monkeypatch):
    (tmp_path / "secret").write_bytes(SECRET.encode() + b"\r\n")
    built = lbf.from_keys([5], secret=REFERENCE)
    built.save(tmp_path / "f")
    monkeypatch.setenv("LBF_SECRET", SECRET)
    for source in (None, f"file:{tmp_path}/secret", lambda: SECRET):
        assert lbf.load(tmp_path / "f", secret=source).contains([5]).all()
    assert pickle.loads(pickle.dumps(built)).contains([5]).all()


def test_an_argument_wins_over_a_property():
    conf = from_properties({"max_bytes": "8m", "model": "none", "features": "a, b"})
    assert Options.of({"model": "auto"}, conf) == Options(max_bytes=8 << 20, features=("a", "b"))
    assert Options.of({"fpr": 0.2, "features": []}, conf) == Options(fpr=0.2, model=None)


def test_objects_are_exact_or_refused():
    assert lbf.from_keys(pd.Series([1.5, np.nan], dtype=object)).report.keys == 2
    for dtype in (object, "string", "category"):
        unique = pd.Series(["a", np.nan, "b", "a"], dtype=dtype).unique()
        assert lbf.from_keys(unique, fpr=1e-8).contains(["a", "b", "c"]).tolist() == [1, 1, 0]
    noon = dt.datetime(2024, 1, 2, 12)
    for mixed in (
        [noon.date(), noon],
        [noon, noon.date()],
        [noon.date(), 5],
        [noon, noon.replace(tzinfo=dt.timezone.utc)],
        [pd.Timestamp(noon) + pd.Timedelta(1)],
        ["a", b"\xff"],
        [0.5, 2**53 + 1],
    ):
        with pytest.raises(lbf.LbfError, match="one type"):
            lbf.from_keys(mixed)


def test_columns_are_never_read_across_their_names():
    built = lbf.from_keys({"a": [1], "b": [2]}, fpr=1e-8)
    assert built.contains(pd.DataFrame({"B": [2, 1], "A": [1, 2]})).tolist() == [True, False]
    with pytest.raises(lbf.LbfError, match="another place"):
        built.contains({"b": [2], "x": [1]})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_secret_in_another_encoding_is_another_secret(tmp_path, encoding):
    for name, codec in (("odd", encoding), ("plain", "ascii")):
        (tmp_path / name).write_bytes(("s" * 40 + "\r\n").encode(codec))
    for own, other in (("odd", "plain"), ("plain", "odd")):
        lbf.from_keys([1], secret=f"file:{tmp_path / own}").save(tmp_path / "f")
        assert lbf.load(tmp_path / "f", secret=f"file:{tmp_path / own}").contains([1]).all()
        with pytest.raises(lbf.LbfError, match="Wrong secret"):
            lbf.load(tmp_path / "f", secret=f"file:{tmp_path / other}")


def test_every_form_of_a_table_gives_the_same_keys():
    polars = pytest.importorskip("polars")
    frame = pd.DataFrame({"a": [1, 2, 3], "b": [4, 5, 6]})
    built = exact(frame.iloc[:2])
    records, index = frame.to_records(index=False), pd.MultiIndex.from_frame(frame)
    for form in (records, frame.to_numpy(), index, polars.DataFrame(frame.to_dict("list"))):
        assert built.contains(form).tolist() == [True, True, False]
    assert exact(polars.Series([1, 2])).contains([2, pd.NA, 3]).tolist() == [True, False, False]
    with pytest.raises(lbf.LbfError, match="'b' is missing"):
        built.contains(frame.assign(c=0).rename(columns={"b": "bb"}))


@pytest.mark.parametrize(
    ("keys", "options", "cure"),
    [
        (pa.array([[1]]), {}, "convert them to numbers or strings"),
        ({"a": [1], "b": [1, 2]}, {}, "one value per row"),
        ({f"c{at}": [1] for at in range(65)}, {}, "use fewer"),
        ([1], {"max_bytes": -1}, "positive whole number"),
        ([1], {"featurize": len}, "pass model= with it"),
        ([1], {"growth": 0.5, "max_bytes": 9999}, "drop one"),
    ],
)
def test_keys_or_options_that_cannot_be_used_name_the_cure(keys, options, cure):
    with pytest.raises(lbf.LbfError, match=cure):
        lbf.from_keys(keys, **options)
