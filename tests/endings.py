"""How a job can end. Each way takes a DataFrame, and gives the one that runs and its action."""

SINK = "random_sink"


def _collected(change):
    def ending(frame):
        changed = change(frame)
        return changed, changed.collect

    return ending


def _cached(frame):
    """The cache is dropped at once, so that no other query finds it."""
    reading = frame.cache().select("*")

    def action():
        try:
            return reading.collect()
        finally:
            frame.unpersist()

    return reading, action


def _as_an_rdd(frame):
    return frame, lambda: frame.rdd.collect()


def _part_by_part(frame):
    return frame, lambda: list(frame.toLocalIterator())


def _written(frame):
    """A statement runs as it is made."""
    spark = frame.sparkSession
    frame.createOrReplaceTempView("to_write")
    statement = spark.sql(f"INSERT OVERWRITE {SINK} SELECT to_json(struct(*)) FROM to_write")
    return statement, spark.table(SINK).collect


def _numbered(frame):
    return frame.toDF(*(f"c{at}" for at in range(len(frame.columns))))


ENDINGS = {
    "collect": _collected(lambda frame: frame),
    "coalesce": _collected(lambda frame: frame.coalesce(1)),
    "orderBy": _collected(lambda frame: _numbered(frame).orderBy("c0")),
    "repartitionByRange": _collected(lambda frame: _numbered(frame).repartitionByRange(2, "c0")),
    "groupBy": _collected(lambda frame: _numbered(frame).groupBy("c0").count().orderBy("c0")),
    "cache": lambda frame: _cached(_numbered(frame)),
    "rdd": _as_an_rdd,
    "toLocalIterator": _part_by_part,
    "write": lambda frame: _written(_numbered(frame)),
    "coalesce and write": lambda frame: _written(_numbered(frame).coalesce(1)),
}
