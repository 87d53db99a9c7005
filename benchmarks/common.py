"""What the benchmarks share: a session, their data and a Markdown table."""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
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


def labelled(file: Path) -> tuple[pd.Series, pd.Series, pd.Series]:
    """A `string,label` or `string,type` file's members, and its non-members in two halves."""
    table = pd.read_csv(file, dtype=str, keep_default_na=False).iloc[:, :2]
    text, label = (table[column] for column in table)
    is_member = ~label.str.strip().str.lower().isin(["0", "benign", "good"])
    keys = text[is_member].drop_duplicates()
    others = text[~text.isin(keys)].drop_duplicates().sample(frac=1, random_state=0)
    if keys.empty or others.empty:
        raise SystemExit(f"{file} needs rows labelled 0 or benign, and rows labelled otherwise.")
    return keys, others.iloc[::2], others.iloc[1::2]


def print_table(header: list[str], rows: list[list[str]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(row) + " |", flush=True)
    print()
