"""Any scikit-learn classifier, carried as joblib bytes. Only the pandas engine runs it."""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from lbf_spark.errors import FormatError
from lbf_spark.filter.arrays import Floats, Ints, bytes_of, flat, ints_of
from lbf_spark.filter.keys.encoding import Field, doubles_from
from lbf_spark.filter.learning.models.base import Term
from lbf_spark.filter.reader import Reader

Featurize = Callable[[Any], Any]


def as_given(keys: Any) -> Any:
    return keys


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("lbf_spark.filter.models.fitting", "_as_given"):
            return as_given  # Its name in format 1 files
        return super().find_class(module, name)


def classifier_input(rows: pa.Table, fields: Sequence[Field], featurize: Featurize | None) -> Any:
    """What `featurize` makes of the rows, or else numbers as they are and text as byte counts."""
    if featurize is None:
        return np.hstack([_numbers(rows.column(i), field) for i, field in enumerate(fields)])
    series = [_series(flat(rows.column(i)), field) for i, field in enumerate(fields)]
    return featurize(series[0] if len(series) == 1 else pd.concat(series, axis=1))


def _numbers(column: pa.ChunkedArray, field: Field) -> Floats:
    if field.is_bytes:
        data, offsets = bytes_of(column)
        lengths = np.diff(offsets)
        cell = np.repeat(np.arange(len(lengths)) * 128, lengths) + (data & 127)
        counts = np.bincount(cell, minlength=128 * len(lengths)).reshape(-1, 128)
        return np.column_stack([lengths, counts]).astype(np.float64)
    values = doubles_from(ints_of(column)) if field.type == "double" else ints_of(column)
    # Many classifiers work in float32 and refuse NaN and infinity.
    return np.clip(np.nan_to_num(values.astype(np.float64), nan=-1e19), -1e19, 1e19)[:, None]


def _series(column: pa.Array, field: Field) -> pd.Series:
    values = column.to_numpy(zero_copy_only=False)
    series = pd.Series(doubles_from(values) if field.type == "double" else values, name=field.name)
    return series.str.decode("utf-8", errors="replace") if field.is_text else series


@dataclass(frozen=True, eq=False)
class Pickled(Term):
    code = 4
    drift = 4  # About 6e-5 of the score: far above float32 rounding.
    classifier: Any
    featurize: Featurize | None
    fields: tuple[Field, ...]
    # Made-up rows. Their scores are saved, to catch libraries that behave otherwise at load.
    canaries: pa.Table

    def score(self, rows: pa.Table) -> Ints:
        inputs = classifier_input(rows, self.fields, self.featurize)
        with np.errstate(all="ignore"):
            if hasattr(self.classifier, "decision_function"):
                raw = self.classifier.decision_function(inputs)
            elif hasattr(self.classifier, "predict_joint_log_proba"):  # Doesn't saturate.
                raw = np.diff(self.classifier.predict_joint_log_proba(inputs), axis=1)
            elif hasattr(self.classifier, "predict_proba"):
                raw = self.classifier.predict_proba(inputs)[:, 1]
            else:
                raw = self.classifier.predict(inputs)
        finite = np.nan_to_num(np.asarray(raw, np.float64).ravel())
        scores: Ints = np.rint(np.arcsinh(finite) * 2**16).astype(np.int64)
        return scores

    def agrees(self, rows: pa.Table, scores: Ints) -> bool:
        return bool((np.abs(self.score(rows) - scores) <= 1).all())

    def describe(self) -> str:
        return f"{type(self.classifier).__name__} (joblib)"

    def to_bytes(self) -> bytes:
        import cloudpickle
        import joblib

        # cloudpickle also carries lambdas and functions defined in a notebook.
        code = cloudpickle.dumps((self.classifier, self.featurize))
        file = io.BytesIO()
        joblib.dump((code, self.canaries.to_pydict(), self.score(self.canaries).tolist()), file)
        return file.getvalue()

    @classmethod
    def read(cls, reader: Reader, fields: Sequence[Field]) -> Pickled:
        import joblib

        types = [pa.large_binary() if field.is_bytes else pa.int64() for field in fields]
        try:
            code, columns, scores = joblib.load(io.BytesIO(reader.take(reader.remaining)))
            canaries = pa.table(columns, pa.schema(zip(columns, types, strict=True)))
            classifier, featurize = _Unpickler(io.BytesIO(code)).load()
            term = cls(classifier, featurize, tuple(fields), canaries)
            if term.agrees(canaries, np.array(scores)):
                return term
            fault = "it scores differently here"
        except Exception as error:
            fault = f"{type(error).__name__}: {error}"
        raise FormatError(
            f"The filter's classifier can't be used ({fault}): install the Python, scikit-learn "
            "and feature code that built it, or build it again."
        )
