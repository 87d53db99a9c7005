"""What the pandas engine runs in Python workers."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark import AccumulatorParam, SparkFiles

from lbf_spark.errors import LbfError
from lbf_spark.filter.arrays import Bools, Ints
from lbf_spark.filter.keys.encoding import Field, canonical, decimal_shape
from lbf_spark.filter.structure import Structure
from lbf_spark.spark.shipping.sealed_keys import Ticket

_opened: WeakKeyDictionary[Any, Structure] = WeakKeyDictionary()


@lru_cache(maxsize=4)
def _open_artifact(name: str, ticket: Ticket) -> Structure:
    path = Path(SparkFiles.get(name))
    if not path.exists():
        raise LbfError(
            "The filter did not reach this Python worker, as happens in a stream on Spark "
            "Connect: run the stream on classic Spark, or let the plugin filter its join."
        )
    return Structure.open(path.read_bytes(), ticket.redeem())


@dataclass(frozen=True)
class Shipment:
    """A filter on its way to the workers: a broadcast, or on Connect an artifact's name."""

    source: Any
    ticket: Ticket
    counters: Any  # An accumulator of tallies, or None

    def open(self) -> Structure:
        if isinstance(self.source, str):
            return _open_artifact(self.source, self.ticket)
        if self.source not in _opened:  # A worker drops a broadcast once its tasks don't use it.
            _opened[self.source] = Structure.open(self.source.value, self.ticket.redeem())
        return _opened[self.source]

    def test_arrow(self, columns: Iterable[pa.Array]) -> Bools:
        """The wire columns as they are, of which only the key's can hold a NULL."""
        structure, arrays = self.open(), list(columns)
        whole, tally = None, structure.new_tally()
        if any(array.null_count for array in arrays):
            whole = np.logical_and.reduce([np.array(array.is_valid()) for array in arrays])
            arrays = [array.filter(whole) for array in arrays]
        return self._counted(structure.test_some(canonical(arrays), whole, tally), tally)

    def test_wire(self, columns: Iterable[Any]) -> Bools:
        """The last column says which rows have a whole key; the others hold no NULL."""
        structure = self.open()
        *values, whole = columns
        arrays = map(_as_arrow, values, structure.routing.fields)
        rows, tally = canonical(list(arrays)), structure.new_tally()
        whole = np.array(whole, np.bool_)
        found = structure.test_some(rows.filter(whole), whole, tally)
        return self._counted(found, tally)

    def test_raw(self, columns: Iterable[Any]) -> Bools:
        """For SQL, where the columns come as they are."""
        structure = self.open()
        named, unsure = {}, False
        for position, column in enumerate(columns):
            if isinstance(column, pd.Series) and column.dtype.kind == "f":
                column, rounded = _undo_floats(column, structure.routing.fields[position])
                unsure |= rounded
            named[position] = column
        tally = structure.new_tally()
        return self._counted(structure.contains(named, tally) | unsure, tally)

    def _counted(self, found: Bools, tally: Ints) -> Bools:
        if self.counters:
            self.counters.add(tally)
        return found


class AddTallies(AccumulatorParam[Any]):
    def zero(self, value: Ints) -> Ints:
        return np.zeros_like(value)

    def addInPlace(self, value1: Ints, value2: Ints) -> Ints:
        return value1 + value2


def _as_arrow(column: Any, field: Field) -> pa.Array:
    if not isinstance(column, pd.Series):
        return column
    shape = decimal_shape(field.type)
    kind = pa.decimal128(38, shape[1]) if shape else pa.large_binary() if field.is_bytes else None
    return pa.array(column.to_numpy(), kind)


def _undo_floats(column: pd.Series, field: Field) -> tuple[Any, Any]:
    """pandas turns integers beside a NULL into floats. Those it may have rounded must pass."""
    if field.type != "bigint":
        return column, False
    rounded = (column.abs() >= 2**53).to_numpy()
    if (column.dropna() % 1).any():
        raise LbfError("The filter holds integers and got fractions: cast the column first.")
    return column.mask(rounded).astype("Int64"), rounded
