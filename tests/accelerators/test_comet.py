import pytest
from support import checked_query, final_plan, saved

pytestmark = pytest.mark.server


def test_it_steps_aside_for_comet_and_is_still_right_when_forced(spark, enable, tmp_path):
    facts = saved(
        spark.range(8000, numPartitions=8).selectExpr("id", "id % 7 v"), tmp_path / "facts"
    )
    keys = saved(spark.range(2000, 2100), tmp_path / "keys")
    for hint in ("merge", "broadcast"):

        def query(hint=hint):
            return facts.join(keys.hint(hint), "id").groupBy("v").count()

        (left_alone,) = checked_query(spark, query, force=False).joins
        assert "Comet runs this query natively" in left_alone.reason
        assert checked_query(spark, query).filters[0].kept == 100
        enable()
        plan = final_plan(query())
        assert ("Comet" in plan, "Lbf" in plan) == (True, False)
