"""Build the two constructions of Almashaqbeh, Bishop and Tirmazi, with none of our extensions.

Each has a model, one threshold, and a keyed backup filter on either side of it. Their memory is
allocated between the two backups, where the paper splits it equally.
"""

import wordfreq
from sklearn.linear_model import LogisticRegression

import lbf_spark as lbf

keys = wordfreq.top_n_list("fi", 20_000)
negatives = sorted(set(wordfreq.top_n_list("en", 40_000)) - set(keys))
seen, unseen = negatives[::2], negatives[1::2]

for name, backup in {"PRP-LBF": "bloom", "Cuckoo-LBF": "cuckoo"}.items():
    built = lbf.from_keys(
        keys, negatives=seen, model=LogisticRegression(max_iter=300), regions=2, backup=backup
    )
    missed, passed = (~built.contains(keys)).sum(), built.contains(unseen).mean()
    print(f"{name}: {missed} keys missed, and {passed:.2%} of unseen negatives pass\n{built}\n")
