"""What the benchmarks share: a session, TPC-H data and a Markdown table."""

import os
import subprocess
import sys
from pathlib import Path

from pyspark.sql import SparkSession

DATA = Path(__file__).resolve().parent.parent / "data"


def start_spark(memory: str) -> SparkSession:
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    spark = (
        SparkSession.builder.master("local[*]")
        .config("spark.driver.memory", memory)
        .config("spark.sql.autoBroadcastJoinThreshold", -1)
        .config("spark.ui.showConsoleProgress", "false")
        .getOrCreate()
    )
    spark.sparkContext.setLogLevel("ERROR")
    return spark


def tpch(folder: Path, scale: float) -> Path:
    """lineitem and orders as Parquet, generated once."""
    target = folder / f"tpch-{scale:g}"
    if not target.exists():
        partial = target.with_name(target.name + "-partial")
        tool = Path(sys.executable).with_name("tpchgen-cli")
        flags = ["--tables=lineitem,orders", "--parts=8", f"--output-dir={partial}"]
        subprocess.run([tool, "parquet", "-s", str(scale), *flags], check=True)
        partial.rename(target)
    return target


def print_table(header: list[str], rows: list[list[str]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(row) + " |", flush=True)
    print()
