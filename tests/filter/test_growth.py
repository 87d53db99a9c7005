import pytest
from sklearn.naive_bayes import GaussianNB
from support import at_most, clustered_ints, words

import lbf_spark as lbf
from lbf_spark.audit import adversaries, insertion, targets


@pytest.mark.parametrize(
    ("make", "model"), [(clustered_ints, "auto"), (words, "auto"), (words, GaussianNB())]
)
def test_both_rates_hold_wherever_the_model_routes_new_keys(make, model):
    keys, unseen = make(10_000, 1, True), make(40_000, 3, False)
    built = first = lbf.from_keys(keys, negatives=make(20_000, 2, False), growth=0.5, model=model)
    added = make(5000, 4, False)  # The model takes these for strangers.
    for end in range(500, 5001, 500):
        built = built.add(added[end - 500 : end])
        assert built.contains(added[:end]).all()
        assert built.report.expected_fpr <= 0.01 and built.report.worst_case_fpr <= 0.1
    assert built.contains(keys).all()
    assert built.contains(unseen).mean() <= at_most(0.012, len(unseen))
    assert (built.nbytes, first.contains(added).mean() < 0.05) == (first.nbytes, True)


@pytest.mark.parametrize("count", [1, 7, 300, 20_000])
def test_the_promised_room_is_there_and_a_full_filter_loses_nothing(count):
    built = lbf.from_keys(range(count), growth=1).add(range(-count, 0)).add(range(-count, count))
    with pytest.raises(lbf.LbfError, match=r"full.*Rebuild"):
        built.add(range(10**6, 10**6 + count + 200))
    assert built.contains(range(-count, count)).all()


def test_a_filter_with_no_room_says_so():
    with pytest.raises(lbf.LbfError, match=r"growth=0\.5"):
        lbf.from_keys([1]).add([2])
    with pytest.raises(lbf.LbfError, match="growth must be"):
        lbf.from_keys([1], growth=-1)


def test_an_adversary_who_inserts_stays_under_the_cap():
    data = targets.Dataset.of(keys := words(5000, 1, True))
    built = lbf.from_keys(keys, negatives=words(5000, 2, False), growth=0.5)
    outcome = insertion.play(built._structure, data, adversaries.ModelSearch(), 5000)
    assert 0.03 < outcome.rate <= at_most(0.1, 5000)
