"""The share of gain on an extract of MEPS 2022, through `dpqr fit` with one file for each site.

The share is (constant - private) / (constant - reference) in test check loss, where the reference
is statsmodels' quantile regression on the 55 plain columns. docs/benchmarks.md describes the extract.
"""

import argparse
import itertools
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

from dpqr_torch import load

USE_COUNTS = ["OBTOTV22", "ERTOT22", "IPDIS22", "IPNGTD22"]
PLAIN, INTERACTING = 55, 22


def prepare(path: Path) -> pd.DataFrame:
    people = pd.read_csv(path).query("TOTEXP22 > 0 and REGION22 > 0").dropna(subset="OBTOTV22")
    x = people.loc[:, "age":].assign(**np.log1p(people[USE_COUNTS]))
    products = {f"{a}*{b}": x[a] * x[b] for a, b in itertools.combinations(x.columns[:INTERACTING], 2)}
    return pd.concat([x, pd.DataFrame(products), np.log1p(people["TOTEXP22"]).rename("cost"), people["site"]], axis=1)


def share_of_gain(train: pd.DataFrame, test: pd.DataFrame, predicted: np.ndarray, quantile: float) -> float:
    def loss(prediction: np.ndarray) -> float:
        residuals = test["cost"] - prediction
        return float(np.mean(residuals * (quantile - (residuals < 0))))

    reference = sm.QuantReg(train["cost"], sm.add_constant(train.iloc[:, :PLAIN])).fit(quantile, p_tol=1e-4)
    constant, best = (
        loss(train["cost"].quantile(quantile)),
        loss(reference.predict(sm.add_constant(test.iloc[:, :PLAIN]))),
    )
    return (constant - loss(predicted)) / (constant - best)


def run(table: pd.DataFrame, split: int, quantile: float, engine: str) -> tuple[float, int]:
    train = table.sample(frac=0.8, random_state=split)
    test = table.drop(train.index)
    with tempfile.TemporaryDirectory() as folder:
        for site, rows in train.groupby("site"):
            rows.drop(columns="site").to_csv(Path(folder, f"{site}.csv"), index=False)
        options = f"--response cost --quantile {quantile} --epsilon 1 --delta {len(train) ** -2} --max-nonzero 15"
        command = [sys.executable, "-m", "dpqr_torch", "fit", *Path(folder).glob("*.csv"), *options.split()]
        subprocess.run([*command, "--engine", engine], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        fit = load(Path(folder, "result.json"))
    return share_of_gain(train, test, fit.predict(test), quantile), fit.n_rounds_


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("extract", type=Path)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--quantile", type=float, nargs="+", default=[0.5, 0.75, 0.9])
    parser.add_argument("--engine", default="local")
    arguments = parser.parse_args()
    table = prepare(arguments.extract)
    print("| quantile | mean share of gain | lowest | most rounds |\n| --- | --- | --- | --- |")
    for quantile in arguments.quantile:
        shares, rounds = np.transpose(
            [run(table, split, quantile, arguments.engine) for split in range(arguments.runs)]
        )
        print(f"| {quantile} | {shares.mean():.2f} | {shares.min():.2f} | {rounds.max():.0f} |", flush=True)


if __name__ == "__main__":
    main()
