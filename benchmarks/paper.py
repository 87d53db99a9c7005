"""Redraw the evaluation of "Adversary Resilient Learned Bloom Filters" as CSV files and plots."""

import argparse
import io
import math
from collections.abc import Iterator
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from common import labelled, print_table
from matplotlib import pyplot
from sklearn.naive_bayes import GaussianNB
from sklearn.svm import LinearSVC
from url_features import url_features

import lbf_spark as lbf
from lbf_spark.audit.formulas import Setting

DATA_SETS = {"transparency": 1_700_000, "urls": 223_088, "ember": 300_000}
SWEEPS = {
    "alpha": lambda setting, x: setting.rate(x),
    "strategy": lambda setting, x: setting.rate(0.2, aimed_at_a=x),
    "qn": lambda setting, x: setting.rate(0.2, negative_share=x),
}
AXES = {
    "alpha": "hostile share",
    "strategy": "share aimed at A (alpha 0.2)",
    "qn": "Q_N (alpha 0.2)",
}
BITS_PER_KEY = (1.9, 3.8, 9.4, 18.8)
BENIGN_PER_MALICIOUS = 428_118 / 223_088
NO_CAP = 0.9999
pyplot.rcParams["svg.fonttype"] = "none"  # Text as text keeps the files small.


def sweeps() -> pd.DataFrame:
    rows = [
        (sweep, name, hashes or "optimal", x, rate(setting, x), setting.classical_rate)
        for sweep, rate in SWEEPS.items()
        for name, keys in DATA_SETS.items()
        for hashes in (1, None)
        for setting in [Setting(keys, hashes)]
        for x in np.linspace(0, 1, 11)
    ]
    return pd.DataFrame(rows, columns=["sweep", "data", "hashes", "x", "prp_lbf", "classical"])


def plot_sweeps(table: pd.DataFrame, path: Path) -> None:
    figure, grid = pyplot.subplots(3, 3, figsize=(11, 8), layout="constrained")
    for (sweep, name, hashes), part in table.groupby(["sweep", "data", "hashes"], sort=False):
        axes = grid[list(SWEEPS).index(sweep), list(DATA_SETS).index(name)]
        colour, label = ("C0", "one hash") if hashes == 1 else ("C1", "optimal count")
        axes.plot(part.x, part.prp_lbf, color=colour, label=f"PRP-LBF, {label}")
        axes.plot(part.x, part.classical, color=colour, linestyle="--", label=f"classical, {label}")
        axes.set(title=name, xlabel=AXES[sweep], ylabel="false-positive rate", yscale="log")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path)


def largest_difference(table: pd.DataFrame, published: Path) -> float:
    differences = []
    for (sweep, name), ours in table[table.hashes == 1].groupby(["sweep", "data"]):
        for file in published.glob(f"{sweep}_{name}*.csv"):
            theirs = pd.read_csv(file).to_numpy()
            differences.append(
                np.abs(theirs - ours[["x", "prp_lbf", "classical"]].to_numpy()).max()
            )
    return max(differences)


def within(keys: pd.Series, budget: int, **options: object) -> lbf.Filter | None:
    """None where the keys don't fit. The paper's cuckoo filters leave those keys out."""
    try:
        return lbf.from_keys(keys, max_bytes=budget, **options)
    except lbf.LbfError as error:
        if "too small" not in str(error):
            raise
        return None


def constructions(keys: pd.Series, seen: pd.Series, unseen: pd.Series) -> Iterator[tuple]:
    """Name, bits per key, measured rate, expected rate and worst case."""
    inputs = url_features(pd.concat([keys, seen]))
    labels, unseen_inputs = np.arange(len(inputs)) < len(keys), url_features(unseen)
    # The classes weigh as they do in the paper's training set, since that sets the threshold.
    weights = np.where(labels, 1, BENIGN_PER_MALICIOUS * len(keys) / len(seen))
    models = [model.fit(inputs, labels, weights) for model in (GaussianNB(), LinearSVC())]
    for bits in BITS_PER_KEY:
        budget = math.floor(bits * len(keys) / 8)

        def row(name: str, built: lbf.Filter | None, bits: float = bits) -> tuple:
            if built is None:
                return name, bits, None, None, None
            return (
                name,
                bits,
                built.contains(unseen).mean(),
                built.report.expected_fpr,
                built.report.worst_case_fpr,
            )

        for backup, classical, learned in (
            ("bloom", "NY-CBF", "PRP-LBF"),
            ("cuckoo", "NOY", "Cuckoo-LBF"),
        ):
            unlearned = {"model": None, "backup": backup, "worst_case_fpr": NO_CAP}
            yield row(classical, within(keys, budget, **unlearned))
            for model in models:
                # As in the paper: the classifier's own threshold, and equal memory for two backups.
                joblib.dump(model, saved := io.BytesIO())
                sides, routed = model.predict(inputs[labels]), model.predict(unseen_inputs)
                halves = [
                    within(keys[sides == side], (budget - saved.tell()) // 2, **unlearned)
                    for side in (False, True)
                ]
                name = f"{learned}, {type(model).__name__}"
                if None in halves:
                    yield row(name, None)
                    continue
                passed = np.where(routed, halves[1].contains(unseen), halves[0].contains(unseen))
                rates = [half.report.worst_case_fpr for half in halves]
                yield (
                    name,
                    bits,
                    passed.mean(),
                    np.where(routed, rates[1], rates[0]).mean(),
                    max(rates),
                )
        # The default cap needs about 3.9 bits a key, so smaller budgets raise it.
        cap = 0.1 if bits > 4.5 else round(2 ** (-bits / 2), 1)
        yield row("lbf-spark", within(keys, budget, negatives=seen, worst_case_fpr=cap))


def plot_memory(table: pd.DataFrame, path: Path) -> None:
    figure, pair = pyplot.subplots(1, 2, figsize=(11, 4), layout="constrained")
    for name, part in table.groupby("filter", sort=False):
        for axes, column in zip(pair, ("expected", "worst_case"), strict=True):
            axes.plot(part.bits_per_key, part[column], marker="o", label=name)
    for axes, title in zip(pair, ("ordinary rate", "worst case"), strict=True):
        axes.set(title=title, xlabel="bits per key", yscale="log")
    figure.legend(*pair[0].get_legend_handles_labels(), loc="outside right")
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("urls", type=Path, nargs="?", help="a CSV of url,label or url,type")
    parser.add_argument("--output", type=Path, default=Path("data/paper"))
    parser.add_argument("--published", type=Path, help="the authors' CSV files, to compare with")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    curves = sweeps()
    curves.to_csv(args.output / "sweeps.csv", index=False)
    plot_sweeps(curves, args.output / "sweeps.svg")
    if args.published:
        print(f"Off the published curves by {largest_difference(curves, args.published):.1e}\n")
    if args.urls:
        columns = ["filter", "bits_per_key", "measured", "expected", "worst_case"]
        table = pd.DataFrame(constructions(*labelled(args.urls)), columns=columns)
        table.to_csv(args.output / "memory.csv", index=False)
        plot_memory(table, args.output / "memory.svg")
        cells = table.map(lambda v: v if isinstance(v, str) else "-" if pd.isna(v) else f"{v:.3g}")
        print_table(columns, cells.to_numpy().tolist())


if __name__ == "__main__":
    main()
