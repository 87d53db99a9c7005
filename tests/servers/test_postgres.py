import postgres
import pytest
from support import rows

import lbf_spark as lbf

pytestmark = pytest.mark.server
WORDS = ["Zoe", "adam", "Émile", "_x", "o'; DROP TABLE events; --", "a\\", "%", "bob ", "bob"]


@pytest.fixture(scope="module")
def server():
    with postgres.running() as running:
        yield running


@pytest.fixture(scope="module")
def database(spark, server):
    url, sql = server
    words = ", ".join(f"$w${word}$w$" for word in WORDS)
    sql(
        f"""CREATE TABLE events AS SELECT n AS "i d", DATE '2020-01-01' + n / 100 AS day,
        (ARRAY[{words}])[n % 9 + 1] COLLATE "en-US-x-icu" AS word
        FROM generate_series(0, 19999) n; INSERT INTO events VALUES (NULL, NULL, NULL)"""
    )
    return spark.read.jdbc(url, "events", properties={"driver": "org.postgresql.Driver"}), sql


@pytest.mark.parametrize(
    ("count", "key", "fetched"),
    [
        (400, "if(id < 200, id + 1000, id + 15000) AS `i d`", 400),
        (50, "id * 397 AS `i d`", 50),
        (3, "date_add(DATE'2020-01-05', int(id * 50)) AS day", 900),  # And two days before each
        (3, "element_at(array(5, -2147483649, 9999999999), int(id + 1)) AS `i d`", 1),
    ],
)
def test_unmatched_rows_are_never_fetched(spark, database, count, key, fetched):
    events, sql = database
    build = spark.range(count).selectExpr(key)
    expected = rows(events.join(build, build.columns))
    postgres.rows_fetched(sql, "events")
    assert rows(lbf.join(events, build, build.columns)) == expected
    assert postgres.rows_fetched(sql, "events") == fetched


def test_an_infinite_date_meets_the_day_that_spark_reads_it_as(spark, server):
    url, sql = server
    sql("CREATE TABLE ends AS SELECT unnest('{infinity,-infinity,2020-01-01}'::date[]) d")
    table = spark.read.jdbc(url, "ends", properties={"driver": "org.postgresql.Driver"})
    for day in table.collect():
        keys = spark.createDataFrame([day], "d date")
        assert (
            lbf.join(table, keys, "d", "right", force=True).where(table.d.isNotNull()).count() == 1
        )


def test_a_database_as_the_source_is_asked_once(spark, database):
    events, sql = database
    postgres.rows_fetched(sql, "events")
    build = events.where("day = DATE'2020-01-03'").selectExpr("`i d` AS id")
    joined = lbf.join(spark.range(50_000), build, "id", force=True, prune="left")
    assert len(joined.collect()) == lbf.explain(joined).filters[0].kept == 100
    assert postgres.rows_fetched(sql, "events") == 100


def test_the_query_s_own_predicate_and_nulls_are_kept(spark, database):
    probe = database[0].where("day < DATE'2020-01-02' OR day IS NULL")
    build = spark.range(90, 110).selectExpr("nullif(id, 95) AS k")
    assert lbf.join(probe, build, probe["i d"].eqNullSafe(build.k)).count() == 10


@pytest.mark.parametrize("options", [{}, {"fpr": 0.01}])
def test_text_is_never_sent_to_a_database_that_orders_it_otherwise(spark, database, options):
    events, sql = database
    build = spark.createDataFrame([(word,) for word in WORDS[:8]], "word string").localCheckpoint()
    joined = lbf.join(events, build, "word", force=True, prune="left", **options)
    assert rows(joined) == rows(events.join(build, "word"))
    assert sql("SELECT count(*) FROM events") == "20001\n"
