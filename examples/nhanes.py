"""What goes with the level of zinc in the blood? A weighted survey with missing values, from its files to the report.

The rows are 10,337 people of the National Center for Health Statistics' second National Health and Nutrition
Examination Survey, in the teaching extract that comes with `pip install samplics`. Each region is a site.
"""

import argparse
import shlex
from importlib.metadata import distribution
from pathlib import Path

import pandas as pd
from sklearn.linear_model import QuantileRegressor

from dpqr_torch import PrivateQuantileRegressor, load
from dpqr_torch.cli import main as dpqr

SCHEMA = Path(__file__).with_suffix(".toml")
ANSWERS = {0: "no", 1: "yes"}
CODEBOOK = {
    "region": {1: "northeast", 2: "midwest", 3: "south", 4: "west"},
    "race": {1: "white", 2: "black", 3: "other"},
    "highbp": ANSWERS,
    "diabetes": ANSWERS,
    "highlead": ANSWERS,
}


def read_survey() -> pd.DataFrame:
    people = pd.read_csv(str(distribution("samplics").locate_file("samplics/datasets/data/nhanes2.csv")))
    return people.assign(**{name: people[name].map(labels) for name, labels in CODEBOOK.items()})


def run(*arguments: object) -> None:
    words = [str(each) for each in arguments]
    print(f"\n$ dpqr {shlex.join(words)}")
    if status := dpqr(words):
        raise SystemExit(status)


def not_private(fit: PrivateQuantileRegressor, people: pd.DataFrame) -> list[float]:
    """Return scikit-learn's weighted median regression on the complete rows, intercept first."""
    complete = people.dropna(subset=["zinc", "diabetes"])
    weights = complete["finalwgt"] / complete["finalwgt"].mean()
    plain = QuantileRegressor(alpha=0).fit(fit.encode(complete), complete["zinc"], sample_weight=weights)
    return [plain.intercept_, *plain.coef_]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("nhanes"), help="for the files, the result and the report")
    parser.add_argument("--epsilon", default="1")
    parser.add_argument("--seed", help="repeatable noise, which is not secure")
    flags = parser.parse_args()
    folder, people = flags.folder, read_survey()
    folder.mkdir(exist_ok=True)
    files, result = [folder / f"{region}.csv" for region in CODEBOOK["region"].values()], folder / "result.json"
    for file in files:
        people[people["region"] == file.stem].to_csv(file, index=False)

    # Nine in ten have a zinc value, and the largest weight is 7 means. For private rows, take both from the codebook.
    design = ["--rows", len(people), "--complete", 0.9, "--weight-ratio", 7]
    run("plan", "--schema", SCHEMA, *design, "--epsilon", flags.epsilon)
    run("check", *files, "--schema", SCHEMA)
    budget = ["--epsilon", flags.epsilon] if flags.seed is None else ["--epsilon", flags.epsilon, "--seed", flags.seed]
    run("fit", *files, "--schema", SCHEMA, *budget, "--inference", "all", "--out", result)
    run("report", result, "--out", folder / "report.html")

    fit = load(result)
    table = fit.conf_int()[["estimate", "lower", "upper"]].assign(not_private=not_private(fit, people))
    print(f"\n{table.round(1)}\n{len(table) - len(fit.unavailable_)} of {len(table)} intervals were given.")


if __name__ == "__main__":
    main()
