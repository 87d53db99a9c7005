"""Bad input that needs no Spark gets an error that names its cause."""

import pickle

import pandas as pd
import pytest
from support import SECRET

import lbf_spark as lbf
from lbf_spark.filter.options import Options
from lbf_spark.options import MAX_BYTES
from lbf_spark.secret import Secret, resolve


def ids():
    return lbf.from_keys({"id": [1, 2]})


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Options.of({"features": "a", "model": None}), "drop model=None"),
        (lambda: Options.of({"features": [3]}), "a list of column names"),
        (lambda: lbf.from_keys([1], secret=lambda: 7), "must return str or bytes"),
        (lambda: MAX_BYTES.parsed("lots"), "512k or 8m"),
        (lambda: resolve("conf:spark.lbf.secret"), "start a SparkSession"),
        (lambda: pickle.dumps(Secret(SECRET.encode(), "test")), "never pickled"),
        (lambda: ids().apply(pd.DataFrame([[1, 2]], columns=["id", "id"])), "rename one"),
        (lambda: ids().apply([1, 2]), "list"),
    ],
)
def test_it_is_refused_by_name(call, words):
    with pytest.raises(lbf.LbfError, match=words):
        call()
