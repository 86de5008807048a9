"""The share of gain on an extract of MEPS 2022, through `dpqr fit` with one file for each site.

Without a schema, the files hold all 286 prepared columns. With one, they hold the 55 raw columns.
docs/benchmarks.md describes the extract.
"""

import argparse
import itertools
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scoring import scorer

from dpqr_torch import PrivateQuantileRegressor, Schema, load

USE_COUNTS = ["OBTOTV22", "ERTOT22", "IPDIS22", "IPNGTD22"]
INTERACTING = 22
PUBLIC_BOUNDS = {
    "age": [0, 85],
    "bmi": [10, 50],
    "education_years": [0, 17],
    "self_rated_health": [1, 5],
    "self_rated_mental_health": [1, 5],
    "k6_distress_score": [0, 24],
    "phq2_depression_score": [0, 6],
}


def schema_for(columns: list[str]) -> Schema:
    declared = {name: {"bounds": bounds} for name, bounds in PUBLIC_BOUNDS.items()}
    declared |= {name: {"transform": "log1p"} for name in USE_COUNTS}
    return Schema({"response": {"transform": "log1p"}, "columns": declared, "interactions": [columns[:INTERACTING]]})


def fit_files(
    table: pd.DataFrame, sites: pd.Series, schema: Schema | None, quantile: float, engine: str
) -> PrivateQuantileRegressor:
    with tempfile.TemporaryDirectory() as folder:
        for site, rows in table.groupby(sites):
            rows.to_csv(Path(folder, f"{site}.csv"), index=False)
        options = f"--response cost --quantile {quantile} --epsilon 1 --delta {len(table) ** -2} --max-nonzero 15"
        if schema:
            Path(folder, "schema.toml").write_text(schema.to_toml())
            options += " --schema schema.toml"
        command = [sys.executable, "-m", "dpqr_torch", "fit", *Path(folder).glob("*.csv"), *options.split()]
        subprocess.run([*command, "--engine", engine], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        return load(Path(folder, "result.json"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("extract", type=Path)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--quantile", type=float, nargs="+", default=[0.5, 0.75, 0.9])
    parser.add_argument("--engine", default="local")
    arguments = parser.parse_args()

    people = pd.read_csv(arguments.extract).query("TOTEXP22 > 0 and REGION22 > 0").dropna(subset="OBTOTV22")
    raw, y = people.loc[:, "age":], np.log1p(people["TOTEXP22"])
    plain = raw.assign(**np.log1p(raw[USE_COUNTS]))
    products = {f"{a}*{b}": raw[a] * raw[b] for a, b in itertools.combinations(raw.columns[:INTERACTING], 2)}
    designs = {
        None: pd.concat([plain, pd.DataFrame(products), y.rename("cost")], axis=1),
        schema_for(list(raw.columns)): raw.assign(cost=people["TOTEXP22"]),
    }
    print("| quantile | no schema: mean | lowest | schema: mean | lowest |\n| --- | --- | --- | --- | --- |")
    for quantile in arguments.quantile:
        shares = {schema: [] for schema in designs}
        for split in range(arguments.runs):
            train = people.sample(frac=0.8, random_state=split).index
            share_of_gain = scorer(plain, y, train, quantile)
            for schema, table in designs.items():
                fit = fit_files(table.loc[train], people["site"], schema, quantile, arguments.engine)
                predicted = fit.predict(table.drop(train))
                shares[schema].append(share_of_gain(np.log1p(predicted) if schema else predicted))
        cells = " | ".join(f"{np.mean(values):.2f} | {min(values):.2f}" for values in shares.values())
        print(f"| {quantile} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
