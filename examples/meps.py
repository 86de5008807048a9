"""The paper's study of health spending, on your own download of MEPS HC-243 (AHRQ, meps.ahrq.gov).

It prints test loss against epsilon beside the pooled fit, and the inference table. As in the paper, each
fit has a budget of its own, and the preprocessing looks at the rows. That suits a public file only.
People count by their survey weight, unless --unweighted follows the paper.
"""

import argparse
import math
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dpqr_torch import PrivacyWarning, PrivateQuantileRegressor, Schema

RESPONSE, INSURANCE, REGION, WEIGHT = "TOTEXP22", "INSCOV22", "REGION22", "PERWT22F"
RESERVED = [-1, -2, -7, -8, -9, -10, -13, -15]
INCOMES = ["FAMINC22", "TTLP22X"]  # negative incomes are real amounts
MOST_MISSING, SMALLEST_CLIENT, INTERACTING = 0.2, 300, 15

# The paper does not list its covariates. These hold no part of the expenditure, and the first 15 interact.
COVARIATES = """
    AGE22X SEX RACETHX MARRY22X EDUCYR POVCAT22 FAMINC22 TTLP22X FAMSZE22 RTHLTH53 MNHLTH53 HAVEUS42 ANYLMI22
    BORNUSA EMPST53 HIBPDX CHDDX ANGIDX MIDX OHRTDX STRKDX EMPHDX CHOLDX CANCERDX DIABDX_M18 ARTHDX ASTHDX
    ADBMI42 K6SUM42 PHQ242 PRVEV22 TRIEV22 MCREV22 MCDEV22
""".split()  # noqa: SIM905
LEVELS = {"RACETHX": [2, 1, 3, 4, 5], "MARRY22X": [1, 2, 3, 4, 5, 6], "EMPST53": [1, 2, 3, 4]}
TARGETS = ["HHAGD22", "IPDIS22", "OBDRV22", "OPDRV22"]
USE_COUNTS = [*TARGETS, "OBTOTV22", "OPTOTV22", "ERTOT22", "IPNGTD22", "DVTOT22", "RXTOT22"]


def read(path: Path) -> pd.DataFrame:
    readers = {
        ".dta": lambda file: pd.read_stata(file, convert_categoricals=False),
        ".sas7bdat": pd.read_sas,
        ".xlsx": pd.read_excel,
    }
    return readers.get(path.suffix.lower(), pd.read_csv)(path)


def prepare(people: pd.DataFrame, others: bool) -> tuple[pd.DataFrame, pd.Series, pd.Series]:
    """Return the covariates, the log expenditure and each person's client, by the paper's steps."""
    rest = people.drop(columns=[RESPONSE, INSURANCE, REGION, WEIGHT], errors="ignore").select_dtypes("number")
    x = (rest if others else rest.filter(COVARIATES + USE_COUNTS)).astype(float)
    x = x.mask(x.isin(RESERVED) & ~x.columns.isin(INCOMES))

    people = people[(people[[RESPONSE, INSURANCE, REGION]] > 0).all(axis=1)]
    clients = people[INSURANCE].map("insurance {:g}, ".format) + people[REGION].map("region {:g}".format)
    clients = clients[clients.map(clients.value_counts()) >= SMALLEST_CLIENT]

    x = x.loc[clients.index]
    x = x.loc[:, x.isna().mean() < MOST_MISSING]
    x = x.fillna(x.mode().iloc[0].where(x.nunique() <= 10, x.median()))
    return x.loc[:, x.nunique() > 1], np.log1p(people[RESPONSE][clients.index].astype(float)), clients


def schema_for(columns: list[str]) -> Schema:
    declared = {name: {"levels": LEVELS[name]} for name in columns if name in LEVELS}
    declared |= {name: {"transform": "log1p"} for name in columns if name in USE_COUNTS}
    core = [name for name in columns if name not in USE_COUNTS][:INTERACTING]
    return Schema({"columns": declared, "interactions": [core]})


def draw(losses: pd.DataFrame, out: Path) -> None:
    figure = Figure((6, 4), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "epsilon", "ylabel": "test check loss"})
    for quantile, loss in losses.items():
        (line,) = axes.plot(loss.drop(math.inf), "o-", label=f"quantile {quantile}")
        axes.axhline(loss[math.inf], color=line.get_color(), linestyle="--")
    axes.legend(title="dashed: pooled, not private", loc="upper right")
    figure.savefig(out, dpi=150)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("file", type=Path, help="HC-243 as .dta, .sas7bdat, .xlsx or CSV")
    add("--all-columns", action="store_true", help="for an extract: every other numeric column is a covariate")
    add("--unweighted", action="store_true", help=f"leave out the person weight {WEIGHT}")
    add("--quantile", type=float, nargs="+", default=[0.5, 0.75, 0.9])
    add("--epsilon", type=float, nargs="+", default=[0.1, 0.5, 0.75, 1.0])
    add("--runs", type=int, default=3, help="private fits behind each loss")
    add("--out", type=Path, default=Path("meps-loss.png"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", PrivacyWarning)  # the smallest budget is meant to be too small

    people = read(arguments.file)
    x, y, clients = prepare(people, arguments.all_columns)
    weights = people[WEIGHT] if WEIGHT in people and not arguments.unweighted else None
    schema, train = schema_for(list(x.columns)), x.sample(frac=0.8, random_state=0).index
    test = x.index.difference(train)

    def weights_of(rows: pd.Index) -> pd.Series | None:
        return None if weights is None else weights[rows]

    def fit(quantile: float, epsilon: float, targets: list[str] | None = None) -> PrivateQuantileRegressor:
        return PrivateQuantileRegressor(
            quantile, epsilon=epsilon, delta=len(train) ** -2, max_nonzero=15, schema=schema, inference=targets
        ).fit(x.loc[train], y[train], clients[train], sample_weight=weights_of(train))

    def loss(quantile: float, epsilon: float) -> float:
        runs = arguments.runs if epsilon < math.inf else 1
        residuals = np.array([y[test] - fit(quantile, epsilon).predict(x.loc[test]) for _ in range(runs)])
        return np.average(np.mean(residuals * (quantile - (residuals < 0)), axis=0), weights=weights_of(test))

    print(f"{len(x):,} people at {clients.nunique()} clients, with {x.shape[1]} covariates before expansion")
    print(
        "The fits and losses are not weighted." if weights is None else f"The fits and losses are weighted by {WEIGHT}."
    )
    epsilons = pd.Index([*sorted(arguments.epsilon), math.inf], name="epsilon")
    losses = pd.DataFrame({q: [loss(q, epsilon) for epsilon in epsilons] for q in arguments.quantile}, epsilons)
    draw(losses, arguments.out)
    print(f"\nTest check loss by quantile, drawn in {arguments.out}. Epsilon inf is the pooled fit.")
    print(losses.round(4).to_string())

    if lacking := [name for name in TARGETS if name not in x]:
        print(f"\nThe file lacks {', '.join(lacking)}, so other use counts stand in.")
    targets = [name for name in USE_COUNTS if name in x][: len(TARGETS)]
    if not targets:
        raise SystemExit("There is no use count to make an inference table for.")
    table, reasons = {}, {}
    for name, epsilon in (("pooled", math.inf), ("epsilon 1", 1.0)):
        fits = {q: fit(q, epsilon, targets) for q in arguments.quantile}
        table[name] = pd.concat({q: each.conf_int() for q, each in fits.items()}, names=["quantile"])
        reasons |= {(name, term, q): why for q, each in fits.items() for term, why in each.unavailable_.items()}
    print("\nDebiased estimates for log1p of each count, with 95% intervals")
    shown = pd.concat({name: part[["estimate", "lower", "upper"]] for name, part in table.items()}, axis=1)
    print(shown.swaplevel().sort_index().round(3).to_string())
    for (name, term, quantile), why in reasons.items():
        print(f"No interval for {term} at quantile {quantile} ({name}): {why}.")


if __name__ == "__main__":
    main()
