"""The Star Schema Benchmark at scale 3, written from its description, with the facts in date order.

O'Neil, O'Neil and Chen describe it. Values are uniform and independent, as there, but not dbgen's.
"""

from pathlib import Path

from common import table
from pyspark.sql import SparkSession

LINES, DAYS, CUSTOMERS, SUPPLIERS, PARTS = 18_000_000, 2406, 90_000, 6000, 400_000
_REGIONS = "array('AFRICA', 'AMERICA', 'ASIA', 'EUROPE', 'MIDDLE EAST')"


def _one_of(count: int, seed: int, by: str = "id") -> str:
    return f"int(pmod(xxhash64({by}, {seed}), {count}))"


def _places(prefix: str) -> list[str]:
    """25 nations in five regions, with ten cities each."""
    nation = _one_of(25, 1)
    return [
        f"{_REGIONS}[{nation} % 5] AS {prefix}_region",
        f"concat('NATION ', {nation}) AS {prefix}_nation",
        f"concat('CITY ', {nation}, '-', {_one_of(10, 2)}) AS {prefix}_city",
    ]


def open_tables(spark: SparkSession, folder: Path) -> None:
    def day(number: str) -> str:
        return f"date_add(DATE'1992-01-01', int({number}))"

    def day_key(number: str) -> str:
        return f"(year({day(number)}) * 100 + month({day(number)})) * 100 + day({day(number)})"

    order, ordered_on = "id div 4", f"id * {DAYS} div {LINES}"
    price = f"({_one_of(50, 4)} + 1) * (90000 + {_one_of(100_000, 5)})"
    maker, category = f"1 + {_one_of(5, 1)}", f"1 + {_one_of(5, 2)}"
    tables = {
        "lineorder": (
            LINES,
            f"{order} AS lo_orderkey",
            "int(id % 4) AS lo_linenumber",
            f"{_one_of(CUSTOMERS, 1, order)} AS lo_custkey",
            f"{_one_of(PARTS, 2)} AS lo_partkey",
            f"{_one_of(SUPPLIERS, 3)} AS lo_suppkey",
            f"{day_key(ordered_on)} AS lo_orderdate",
            f"concat('PRIORITY ', {_one_of(5, 6, order)}) AS lo_orderpriority",
            "'0' AS lo_shippriority",
            f"{_one_of(50, 4)} + 1 AS lo_quantity",
            f"{price} AS lo_extendedprice",
            f"{_one_of(40_000_000, 7, order)} AS lo_ordtotalprice",
            f"{_one_of(11, 8)} AS lo_discount",
            f"{price} * (100L - {_one_of(11, 8)}) div 100 AS lo_revenue",
            f"54000 + {_one_of(60_000, 9)} AS lo_supplycost",
            f"{_one_of(9, 10)} AS lo_tax",
            f"{day_key(f'{ordered_on} + 30 + {_one_of(61, 11)}')} AS lo_commitdate",
            f"concat('MODE ', {_one_of(7, 12)}) AS lo_shipmode",
        ),
        "calendar": (
            2556,
            f"{day_key('id')} AS d_datekey",
            f"year({day('id')}) AS d_year",
            f"year({day('id')}) * 100 + month({day('id')}) AS d_yearmonthnum",
            f"date_format({day('id')}, 'MMMyyyy') AS d_yearmonth",
            f"weekofyear({day('id')}) AS d_weeknuminyear",
        ),
        "customer": (CUSTOMERS, "int(id) AS c_custkey", *_places("c")),
        "supplier": (SUPPLIERS, "int(id) AS s_suppkey", *_places("s")),
        "part": (
            PARTS,
            "int(id) AS p_partkey",
            f"concat('MFGR#', {maker}) AS p_mfgr",
            f"concat('MFGR#', {maker}, {category}) AS p_category",
            f"concat('MFGR#', {maker}, {category}, 1 + {_one_of(40, 3)}) AS p_brand",
            f"int(id * 61803 % {PARTS}) AS p_lot",  # Ours: picks any number of scattered parts.
        ),
    }
    for name, (count, *columns) in tables.items():
        rows = spark.range(count, numPartitions=8 if count == LINES else 1).selectExpr(*columns)
        table(spark, folder / name, lambda rows=rows: rows)


_JOINS = {
    "d": "JOIN calendar ON lo_orderdate = d_datekey",
    "c": "JOIN customer ON lo_custkey = c_custkey",
    "s": "JOIN supplier ON lo_suppkey = s_suppkey",
    "p": "JOIN part ON lo_partkey = p_partkey",
}


def _query(measure: str, joins: str, where: str, groups: str = "") -> str:
    tables = " ".join(["lineorder", *(_JOINS[letter] for letter in joins)])
    grouping = f"GROUP BY {groups} ORDER BY {groups}" if groups else ""
    columns = f"{groups + ',' if groups else ''} sum({measure})"
    return f"SELECT {columns} FROM {tables} WHERE {where} {grouping}"


def _discounts(when: str, discounts: str, quantities: str) -> str:
    where = f"{when} AND lo_discount BETWEEN {discounts} AND lo_quantity BETWEEN {quantities}"
    return _query("bigint(lo_extendedprice) * lo_discount", "d", where)


def _brands(parts: str, region: str) -> str:
    return _query("lo_revenue", "dps", f"{parts} AND s_region = '{region}'", "d_year, p_brand")


def _trade(level: str, places: str, when: str, shown: str) -> str:
    where = f"c_{level} IN ({places}) AND s_{level} IN ({places}) AND {when}"
    return _query("lo_revenue", "csd", where, f"c_{shown}, s_{shown}, d_year")


def _profit(where: str, groups: str) -> str:
    return _query("lo_revenue - lo_supplycost", "dcsp", f"c_region = 'AMERICA' AND {where}", groups)


_SIX_YEARS, _TWO_YEARS = "d_year BETWEEN 1992 AND 1997", "d_year IN (1997, 1998)"
_TWO_CITIES = "'CITY 23-1', 'CITY 23-5'"
_TWO_MAKERS = "s_region = 'AMERICA' AND p_mfgr IN ('MFGR#1', 'MFGR#2')"
QUERIES = {
    "1.1": _discounts("d_year = 1993", "1 AND 3", "1 AND 24"),
    "1.2": _discounts("d_yearmonthnum = 199401", "4 AND 6", "26 AND 35"),
    "1.3": _discounts("d_weeknuminyear = 6 AND d_year = 1994", "5 AND 7", "26 AND 35"),
    "2.1": _brands("p_category = 'MFGR#12'", "AMERICA"),
    "2.2": _brands("p_brand BETWEEN 'MFGR#2221' AND 'MFGR#2228'", "ASIA"),
    "2.3": _brands("p_brand = 'MFGR#2221'", "EUROPE"),
    "3.1": _trade("region", "'ASIA'", _SIX_YEARS, "nation"),
    "3.2": _trade("nation", "'NATION 21'", _SIX_YEARS, "city"),
    "3.3": _trade("city", _TWO_CITIES, _SIX_YEARS, "city"),
    "3.4": _trade("city", _TWO_CITIES, "d_yearmonth = 'Dec1997'", "city"),
    "4.1": _profit(_TWO_MAKERS, "d_year, c_nation"),
    "4.2": _profit(f"{_TWO_MAKERS} AND {_TWO_YEARS}", "d_year, s_nation, p_category"),
    "4.3": _profit(
        f"s_nation = 'NATION 21' AND {_TWO_YEARS} AND p_category = 'MFGR#14'",
        "d_year, s_city, p_brand",
    ),
}
