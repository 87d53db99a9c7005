"""Several secrets, newest first: any opens, and the first builds."""

import pickle

import pytest
from support import checked_query, saved

import lbf_spark as lbf
from lbf_spark.secret import generate, resolve


@pytest.fixture
def references(tmp_path):
    """A new secret and an old one. The old one's path has a comma."""
    files = [tmp_path / "new", tmp_path / "old,1"]
    for file in files:
        file.write_text(generate())
    return [f"file:{file}" for file in files]


def test_references_come_as_a_list_or_with_commas(references, tmp_path):
    for given in (references, tuple(references), ",".join(references), " , ".join(references)):
        secret = resolve(given)
        assert [each.origin for each in (secret, *secret.older)] == references
    (tmp_path / "a,env:b").write_text(generate())
    for single in (references[1], f"file:{tmp_path}/a,env:b"):
        assert (resolve(single).origin, resolve(single).older) == (single, ())


def test_a_secret_pasted_among_references_is_refused_and_not_echoed(references):
    new, pasted = references[0], generate()
    for given in ([new, pasted], f"{new},{pasted}", f"env:HOME,x{pasted}", [], [new, None]):
        with pytest.raises(lbf.LbfError, match="takes a reference") as refusal:
            resolve(given)
        assert pasted not in str(refusal.value)


def test_the_first_builds_and_any_opens(references, tmp_path):
    new, old = references
    lbf.from_keys([1, 2], secret=references).save(tmp_path / "f")
    assert lbf.load(tmp_path / "f", secret=new).contains([1, 2]).all()
    with pytest.raises(lbf.LbfError, match=r"Wrong secret.*To rotate"):
        lbf.load(tmp_path / "f", secret=[old, generate])
    loaded = lbf.load(tmp_path / "f", secret=[generate, old, new])
    assert pickle.loads(pickle.dumps(loaded)).contains([1, 2]).all()


def test_executors_get_the_secret_that_opens_it(spark, references, tmp_path, engine):
    lbf.from_keys([1, 2], fpr=1e-6, secret=references[1]).save(tmp_path / "f")
    for old in (references[1], (tmp_path / "old,1").read_text):
        with lbf.load(tmp_path / "f", secret=[references[0], old]) as loaded:
            assert loaded.apply(spark.range(9), "id", engine=engine).count() == 2


@pytest.mark.classic
def test_the_nightly_job_rotates_while_queries_go_on(spark, run, references, tmp_path, conf):
    new, old = references
    keys, file = saved(spark.range(0, 500, 5), tmp_path / "keys"), tmp_path / "filters/f"
    nightly = "build --build @keys --on id --output @filters/f --if-stale"

    def used(**secret):
        explained = checked_query(
            spark, lambda: spark.range(500).join(keys, "id", "right"), filters=file.parent, **secret
        )
        return explained.filters[0].kind

    assert run(f"{nightly} --secret {old}")[0] == 0
    before = file.read_bytes()
    code, said = run(f"{nightly} --secret {new}")
    assert (code, file.read_bytes()) == (1, before)
    assert "--secret env:NEW --secret env:OLD" in said
    assert (used(secret=new), used(secret=references)) == ("exact", "stored")

    assert "up to date" not in run(f"{nightly} --secret {new} --secret {old}")[1]
    assert "up to date" in run(f"{nightly} --secret {new} --secret {old}")[1]
    assert (used(secret=new), used(secret=old)) == ("stored", "exact")


@pytest.mark.classic
def test_the_plugin_reads_several_with_no_help_from_python(
    spark, references, tmp_path, conf, enable
):
    keys = saved(spark.range(0, 500, 5), tmp_path / "keys")
    lbf.build(keys, "id", secret=references[1]).save(tmp_path / "filters/f")
    enable(force=True)
    pasted = generate()

    def note(secret):
        conf({"spark.lbf.filters": str(tmp_path / "filters"), "spark.lbf.secret": secret})
        return lbf.explain(spark.range(500).join(keys, "id", "right")).filters[0].note

    assert note(",".join(references)) == note(references[1]) == "It is the stored filter f."
    refusal = note(f"{references[0]},{pasted}")
    assert ("another reference" in refusal, pasted in refusal) == (True, False)
