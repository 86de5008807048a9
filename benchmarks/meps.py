"""The share of gain on an extract of MEPS 2022, at epsilon 1.

Without a schema, the fit gets all 286 prepared columns. With one, it gets the 55 raw columns.
docs/benchmarks.md describes the extract.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_table
from scoring import mean_and_lowest, scorer

from dpqr_torch import PrivateQuantileRegressor, Schema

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("extract", type=Path)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--quantile", type=float, nargs="+", default=[0.5, 0.75, 0.9])
    arguments = parser.parse_args()

    people = pd.read_csv(arguments.extract).query("TOTEXP22 > 0 and REGION22 > 0").dropna(subset="OBTOTV22")
    raw, y = people.loc[:, "age":], np.log1p(people["TOTEXP22"])
    plain = raw.assign(**np.log1p(raw[USE_COUNTS]))
    products = {f"{a}*{b}": raw[a] * raw[b] for a, b in itertools.combinations(raw.columns[:INTERACTING], 2)}
    designs = {
        None: (pd.concat([plain, pd.DataFrame(products)], axis=1), y),
        schema_for(list(raw.columns)): (raw, people["TOTEXP22"]),
    }
    rows = []
    for quantile in arguments.quantile:
        shares = {schema: [] for schema in designs}
        for split in range(arguments.runs):
            train = people.sample(frac=0.8, random_state=split).index
            share_of_gain = scorer(plain, y, train, quantile)
            for schema, (x, response) in designs.items():
                fit = PrivateQuantileRegressor(quantile, delta=len(train) ** -2, max_nonzero=15, schema=schema)
                predicted = fit.fit(x.loc[train], response[train], people["site"][train]).predict(x.drop(train))
                shares[schema].append(share_of_gain(np.log1p(predicted) if schema else predicted))
        rows.append([quantile, *map(mean_and_lowest, shares.values())])
    print_table(["quantile", "no bounds given", "with a schema"], rows)


if __name__ == "__main__":
    main()
