"""Fail a query whose files are newer than its filter.

A DataFrame keeps the file list that it was made with until a cached plan reads it. From then on a
write to the folder refreshes the list, and the filter would drop the new rows' partners.
"""

from __future__ import annotations

import re

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lbf_spark.spark import session

_COMPLAINT = "lbf-spark error: Files were written since the filter was set up: run that call again."


def guarded(frame: DataFrame) -> DataFrame | None:
    """The frame, which now raises on a newer file. None where its files can't be watched."""
    if session.is_connect(frame.sparkSession):
        return None
    plan = frame._jdf.queryExecution().analyzed()
    leaves = session.each(plan.collectLeaves())
    relations = [leaf.relation() for leaf in leaves if leaf.nodeName() == "LogicalRelation"]
    if not relations:
        return frame
    # Under DISTINCT, one more column would change the rows.
    if len(leaves) > 1 or re.search(r"^[ :+-]*Distinct$", plan.toString(), re.MULTILINE):
        return None
    listing = relations[0].location().allFiles().mkString("\n")  # One call, not one for each file
    times = re.findall(r"; modification_time=(\d+)", listing)
    if not times:
        return None
    try:
        written = Column(frame._jdf.metadataColumn("_metadata"))["file_modification_time"]
        is_newer = written > F.timestamp_millis(F.lit(max(map(int, times))))
        return frame.where(F.when(is_newer, F.raise_error(_COMPLAINT)).otherwise(True))
    except AnalysisException:  # Some steps hide the files' metadata.
        return None
