"""Use every kind of secret on both engines, and save all that could be read afterwards."""

import json
import logging
import pickle
import shutil
import sys
import traceback
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from pyspark.sql import SparkSession

import lbf_spark as lbf
from lbf_spark.built.building import sampling
from lbf_spark.indexes.job.folder import IndexFolder
from lbf_spark.plugin import loading
from lbf_spark.spark.shipping import artifacts, sealed_keys, secrets

home = Path(sys.argv[1])
seen, private = home / "seen", home / "private"
spark = SparkSession.builder.getOrCreate()
# Only from here on: while it starts, PySpark itself passes every property through Py4J's log.
logging.basicConfig(filename=seen / "python.log", level=logging.DEBUG)
sampling.DRIVER_ROWS = 10  # So that the executors take part in each build.
texts, material = [], [sealed_keys._TRANSPORT_KEY]


def failure(call):
    try:
        call()
    except lbf.LbfError:
        return traceback.format_exc()
    raise SystemExit("Expected a refusal")


sources = [
    "env:JOB_SECRET",
    f"file:{private}/secret",
    "conf:spark.lbf.secret.value",
    "hadoop:lbf.secret",
]
sources += [(private / "secret").read_text, None]
for number, source in enumerate(sources):
    keys = spark.range(0, 3000 if number % 2 else 90, 10)
    built = (
        lbf.build(keys, "id", secret=source, model=None)
        if number % 2
        else lbf.from_keys(range(0, 90, 10), secret=source)
    )
    keyring = built._structure.keyring
    material += [
        built._secret.value,
        keyring.root,
        keyring.mac_key,
        keyring.cipher_key,
        keyring.region_key(0),
    ]
    texts += [repr(built), built._repr_html_(), repr(vars(built)), repr(built.report.to_dict())]
    for engine in ("jvm", "pandas"):
        joined = built.apply(spark.range(3000), "id", engine=engine).join(keys, "id")
        assert joined.count() == keys.count()
        texts.append(joined._jdf.queryExecution().toString())
    if number < 2:
        (seen / f"{number}.pickle").write_bytes(pickle.dumps(built))
    else:
        texts.append(failure(lambda built=built: pickle.dumps(built)))
    if source:
        built.save(seen / "filter")
        assert lbf.load(seen / "filter", secret=sources[0]).nbytes == built.nbytes
        texts.append(failure(lambda: lbf.load(seen / "filter", secret=lambda: "w" * 32)))

spark.range(0, 3000, 10).selectExpr("string(id) k").write.parquet(str(home / "keys"))
table = spark.read.parquet(str(home / "keys"))
stored = lbf.build(table, "k", secret=sources[0])
stored.save(seen / "filters/k.lbf")
material.append(stored._structure.keyring.root)
for folder, kind in ((seen / "filters", "stored"), (None, "keyed")):
    lbf.enable(spark, force=True, filters=folder, secret=sources[2])
    joined = spark.range(3000).selectExpr("string(id) k").join(table.hint("merge"), "k", "right")
    assert len(joined.collect()) == 300
    assert lbf.explain(joined).filters[0].kind == kind
    texts += [joined._jdf.queryExecution().toString(), lbf.explain(joined)._repr_html_()]
card = lbf.index(table, "k", seen / "filters", secret=sources[2])
opened = IndexFolder(spark, card.path).newest(stored._secret)
material += [opened.keyring.root, opened.keyring.mac_key, opened.keyring.region_key(0)]
for source in sources[2:4]:  # As for an extension, which reads the secret with no help from Python
    lbf.enable(spark, force=True)
    spark.conf.set("spark.lbf.filters", str(seen / "filters"))
    spark.conf.set("spark.lbf.secret", source.replace("conf:spark.lbf.", "conf:spark.jvm."))
    found = table.join(spark.range(10, 11).selectExpr("string(id) k"), "k")
    assert (len(found.collect()), lbf.explain(found).indexes[0].files_skipped) == (1, 1)
    texts += [found._jdf.queryExecution().toString(), repr(card), repr(opened)]
for name in ("filters", "secret"):
    spark.conf.unset(f"spark.lbf.{name}")
with secrets.unlogged_gateway():
    loader = loading.load(spark).getClass().getClassLoader()
    server = loader.loadClass("lbfspark.plugin.filters.KeyServer$").getField("MODULE$").get(None)
    ticket = server.issue()
    material.append(bytes(server.fetch(ticket)))
lbf.disable(spark)

spark.conf.set("spark.late.secret", "l" * 32)
refusals = [
    failure(lambda s=s: lbf.from_keys([1], secret=s))
    for s in ("conf:spark.late.secret", "conf:spark.lbf_key", "hadoop:none")
]

context = spark.sparkContext
context._jsc.sc().listenerBus().waitUntilEmpty()
for page in ("environment", "jobs", "stages?details=true", "sql?length=999", "allexecutors"):
    url = f"{context.uiWebUrl}/api/v1/applications/{context.applicationId}/{page}"
    texts.append(build_opener(ProxyHandler({})).open(url).read().decode())
(seen / "texts").write_text("\n".join(texts + refusals))
# Spark and lbf-spark delete their scratch folders at exit.
shutil.copytree(
    home / "scratch",
    seen / "scratch",
    ignore_dangling_symlinks=True,
    ignore=shutil.ignore_patterns("*.sock"),
)
assert artifacts.scratch().stat().st_mode & 0o077 == 0
(private / "found.json").write_text(
    json.dumps({"material": [m.hex() for m in material], "refusals": refusals})
)
spark.stop()
