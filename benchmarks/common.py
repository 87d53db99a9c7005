"""What the benchmarks share: a session, their data and a Markdown table."""

import json
import os
import subprocess
import sys
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pandas as pd
from pyspark.sql import SparkSession

DATA = Path(__file__).resolve().parent.parent / "data"
BLOOM = "spark.sql.optimizer.runtime.bloomFilter."
FIRES = {
    "enabled": "true",
    "creationSideThreshold": "100GB",
    "applicationSideScanSizeThreshold": "0",
}


def start_spark(memory: str, jar: str = "") -> SparkSession:
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    spark = (
        SparkSession.builder.master("local[*]")
        .config("spark.driver.memory", memory)
        .config("spark.sql.autoBroadcastJoinThreshold", -1)
        .config("spark.driver.extraClassPath", jar)
        .config("spark.ui.showConsoleProgress", "false")
        .getOrCreate()
    )
    spark.sparkContext.setLogLevel("ERROR")
    return spark


def generated(folder: Path, suite: str, scale: float) -> Path:
    """TPC-H or TPC-DS as Parquet, generated once."""
    target = folder / f"{suite}-{scale:g}"
    if not target.exists():
        partial = target.with_name(target.name + "-partial")
        tool = ["tpchgen-cli"] if suite == "tpch" else ["tpcgen-cli", suite]
        flags = ["-s", f"{scale:g}", f"--output-dir={partial}", *["--parts=8"] * (suite == "tpch")]
        program = Path(sys.executable).with_name(tool[0])
        subprocess.run([program, *tool[1:], "parquet", *flags], check=True)
        partial.rename(target)
    return target


def stages(spark: SparkSession) -> dict[int, dict]:
    """Spark's metrics for its recent stages, by id."""
    context = spark.sparkContext
    context._jsc.sc().listenerBus().waitUntilEmpty()
    url = f"{context.uiWebUrl}/api/v1/applications/{context.applicationId}/stages"
    with build_opener(ProxyHandler({})).open(url) as response:
        return {stage["stageId"]: stage for stage in json.load(response)}


def shuffled_bytes(spark: SparkSession) -> int:
    """Written so far."""
    context = spark.sparkContext._jsc.sc()
    context.listenerBus().waitUntilEmpty()
    return context.statusStore().executorSummary("driver").totalShuffleWrite()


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
