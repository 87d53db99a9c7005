"""What we need of a session that classic Spark and Connect each do in their own way."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, TypeVar

import pyarrow as pa
from pyspark import inheritable_thread_target
from pyspark.sql import Column, DataFrame, SparkSession

from lbf_spark.display.progress import Progress

A = TypeVar("A")
B = TypeVar("B")


class Runtime(ABC):
    has_jvm: bool  # Whether this process can call the driver's JVM, and so Hadoop and the plugin

    def __init__(self, spark: SparkSession) -> None:
        self.spark = spark

    @property
    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in re.findall(r"\d+", self.spark.version)[:2])

    def checkpointed(self, frame: DataFrame, eager: bool = True) -> DataFrame:
        """Its rows, read once; or the frame itself on Connect 3.5, which can't keep them."""
        return frame.localCheckpoint(eager) if self.has_jvm or self.version >= (4, 0) else frame

    def side_by_side(self, first: Callable[[], A], second: Callable[[], B]) -> tuple[A, B]:
        """Run two actions at once, both in the caller's job group."""
        inherit: Any = inheritable_thread_target
        if not self.has_jvm or self.version >= (4, 0):
            inherit = inherit(self.spark)  # With unpinned threads, this gives the session itself.
        with ThreadPoolExecutor(1) as pool:
            other = pool.submit(inherit(second) if callable(inherit) else second)
            return first(), other.result()

    @abstractmethod
    def properties(self, prefix: str) -> list[str]:
        """The names of those that are set and start so."""

    @abstractmethod
    def cores(self) -> int: ...

    @abstractmethod
    def to_arrow(self, frame: DataFrame) -> pa.Table | None: ...

    @abstractmethod
    def plan_text(self, frame: DataFrame) -> str:
        """The physical plan, as `explain` prints it."""

    @abstractmethod
    def is_scan(self, frame: DataFrame) -> bool:
        """Whether it only reads, selects and filters, so that reading it again is cheap."""

    @abstractmethod
    def fresh_copy(self, frame: DataFrame) -> DataFrame:
        """The same query under new ids. Beside it, `frame.id` still means the original's column."""

    @abstractmethod
    def join_hint(self, frame: DataFrame) -> str:
        """The strategy that a join of this frame is asked to use, or nothing."""

    @abstractmethod
    def or_null(self, column: Column) -> Column | None:
        """The column, but NULL where computing it raises. None if that can't be expressed."""

    @abstractmethod
    def add_file(self, path: Path) -> None:
        """Make a jar loadable, or any other file visible to SparkFiles."""

    @abstractmethod
    def with_job_property(self, name: str, value: str) -> AbstractContextManager[None]: ...

    def progress(self) -> Progress:
        """Steps that also label their jobs in the Spark UI."""
        return Progress(
            lambda step: self.with_job_property("spark.job.description", f"lbf-spark: {step}")
        )
