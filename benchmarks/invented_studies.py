"""Ten simulated studies such as hospitals, insurers and statistics offices bring, each as it was first written down.

Each returns a `Study` with a population of `size` rows. Most models are a little wrong, as real ones are.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit


@dataclass(frozen=True)
class Study:
    """A sample has about `rows` rows. `table` holds the covariates, `y`, and any of `site`, `person` and `weight`."""

    rows: int
    table: pd.DataFrame
    quantiles: list[float]
    schema: dict = field(default_factory=dict)
    inference: str | list[str] = "all"


def uneven(rng, levels: int, size: int, decay: float = 1.0) -> np.ndarray:
    """Draw codes whose shares fall as a power of their rank."""
    shares = np.arange(1, levels + 1) ** -decay
    return rng.choice(levels, size, p=shares / shares.sum())


def coin(rng, chance, size: int) -> np.ndarray:
    return (rng.random(size) < chance).astype(float)


def with_gaps(rng, values: np.ndarray, chance) -> np.ndarray:
    return np.where(rng.random(len(values)) < chance, np.nan, values)


def hospital_stays(rng, size: int) -> Study:
    """Skewed stays in tenths of a day at six hospitals, whose mix of 25 diagnoses and use of a pathway differ."""
    site = uneven(rng, 6, size)
    diagnosis = (uneven(rng, 25, size) + site * (rng.random(size) < 0.3)) % 25
    severity, age = rng.normal(0, 0.35, 25)[diagnosis], np.round(18 + 80 * rng.beta(3, 2, size))
    emergency = coin(rng, expit(2 * severity + (age - 65) / 30), size)
    pathway = coin(rng, expit(0.5 * site - 1 - 2 * severity), size)
    level = 1.2 + severity + 0.08 * site + ((age - 40) / 70) ** 2 + 0.3 * emergency - 0.1 * pathway
    days = np.exp(level + (0.5 + 0.2 * emergency) * rng.normal(size=size)).round(1)
    table = {"age": age, "diagnosis": diagnosis, "emergency": emergency, "pathway": pathway, "site": site, "y": days}
    columns = {"age": {"knots": [35, 58, 74, 90]}, "diagnosis": {"levels": list(range(25))}}
    schema = {"columns": columns, "site_effects": True}
    return Study(30_000, pd.DataFrame(table), [0.5, 0.9], schema, ["age", "emergency", "pathway"])


def emergency_waits(rng, size: int) -> Study:
    """Waits in whole minutes, heaped at fives. The reference level of triage is rare and hardly waits."""
    triage = rng.choice(5, size, p=[0.02, 0.13, 0.4, 0.35, 0.1])
    hour, weekend = np.floor(rng.normal(14, 5.5, size) % 24), coin(rng, 2 / 7, size)
    queue = rng.poisson(9 + 5 * np.sin((hour - 9) * np.pi / 12) + 2 * weekend)
    mean = np.array([2, 12, 35, 55, 60])[triage] * (0.5 + queue / 20) * (1 + 0.15 * weekend * (triage > 2))
    wait = rng.gamma(1.5, mean / 1.5)
    wait = np.where(rng.random(size) < 0.4, 5 * np.round(wait / 5), wait.round())
    table = {"triage": triage + 1, "hour": hour, "weekend": weekend, "queue": queue, "y": wait}
    columns = {"triage": {"levels": [1, 2, 3, 4, 5]}, "hour": {"knots": [3, 10, 15, 22]}}
    return Study(60_000, pd.DataFrame(table), [0.9], {"columns": columns, "interactions": [["triage", "weekend"]]})


def birth_weights(rng, size: int) -> Study:
    """The low tail of weights in tens of grams, with very early births, rare twins and gaps in two columns."""
    twin, mother = coin(rng, 0.03, size), rng.normal(30, 5.5, size).clip(15, 48).round()
    smoker, bmi = coin(rng, expit(-2 - (mother - 30) / 8), size), rng.lognormal(3.22, 0.19, size)
    weeks = np.round(41.5 - rng.gamma(1.6, 1.3 + 1.8 * twin + 0.2 * smoker)).clip(23)
    boy, parity = coin(rng, 0.51, size), rng.poisson(mother / 32)
    level = 3900 * expit((weeks - 32.5) / 3.6) + 120 * boy - 190 * smoker - 380 * twin + 300 * np.log(bmi / 25)
    grams = (level + 60 * np.sqrt(parity)) * (1 + 0.1 * rng.standard_t(8, size))
    table = {"weeks": weeks, "mother": mother, "boy": boy, "twin": twin, "parity": parity, "y": grams.round(-1)}
    table |= {"bmi": with_gaps(rng, bmi, 0.1 + 0.15 * smoker), "smoker": with_gaps(rng, smoker, 0.06)}
    columns = {"weeks": {"knots": [35, 39, 41]}, "bmi": {"bands": [20, 25, 30, 35]}}
    return Study(40_000, pd.DataFrame(table), [0.05, 0.5], {"columns": columns})


def motor_claims(rng, size: int) -> Study:
    """Claims with a Pareto tail, on the log scale, which a policy's limit caps."""
    vehicle, driver = uneven(rng, 6, size), np.round(18 + 65 * rng.beta(1.8, 2.6, size))
    value, injury = rng.lognormal(9.5 + 0.15 * vehicle, 0.6), coin(rng, 0.06 + 0.08 * (driver < 25), size)
    bonus = np.minimum(rng.poisson((driver - 17) / 4), 9)
    level = 2.2 + 0.5 * np.log(value) + 0.05 * vehicle + 1.1 * injury - 0.02 * bonus + 4 / (driver - 10)
    paid = np.exp(level + 0.5 * rng.normal(size=size)) * (1 + rng.pareto(1.6, size))
    table = {"vehicle": vehicle, "driver": driver, "value": value.round(-2), "injury": injury, "bonus": bonus}
    columns = {"vehicle": {"levels": list(range(6))}, "value": {"transform": "log"}, "driver": {"bands": [30, 45, 60]}}
    schema = {"columns": columns, "response": {"transform": "log", "censored": [1, 20_000]}}
    return Study(15_000, pd.DataFrame(table | {"y": paid.clip(max=20_000).round()}), [0.9], schema)


def labour_force(rng, size: int) -> Study:
    """Hourly pay with a minimum wage, in households. Small regions are oversampled, and the rich seldom answer."""
    home = np.sort(rng.integers(size * 2 // 3, size=size))
    region, means = uneven(rng, 8, size, 0.3)[home], rng.normal(size=size)[home]
    school = np.digitize(0.6 * means + 0.8 * rng.normal(size=size), [-0.8, 0.3, 1.1])
    woman, years = coin(rng, 0.48, size), rng.integers(0, 45, size)
    industry = (uneven(rng, 12, size, 0.7) + 3 * woman * (rng.random(size) < 0.4)) % 12
    level = 2.4 + 0.17 * school + 0.035 * years - 0.0006 * years**2 - woman * (0.08 + 0.03 * school) - 0.02 * region
    pay = np.exp(level + rng.normal(0, 0.12, 12)[industry.astype(int)] + 0.2 * means + 0.35 * rng.normal(size=size))
    table = {"school": school, "woman": woman, "years": years, "industry": industry, "person": home}
    table |= {"weight": 900 / (1 + region) * np.exp(0.3 * means), "y": with_gaps(rng, pay.clip(9.5).round(2), 0.12)}
    columns = {"school": {"levels": [0, 1, 2, 3]}, "industry": {"levels": list(range(12))}}
    schema = {"columns": columns, "interactions": [["years", "years"], ["woman", "school"]]}
    return Study(35_000, pd.DataFrame(table), [0.5], schema | {"response": {"transform": "log"}})


def diabetes_register(rng, size: int) -> Study:
    """HbA1c to one decimal at repeated visits. The sicker come more often and get the drug, and tests are missing."""
    sickness = rng.normal(size=size)
    person = np.repeat(np.arange(size), 1 + rng.poisson(2.5 * np.exp(0.4 * sickness)))[:size]
    sickness, site = sickness[person], uneven(rng, 4, size)[person]
    first = np.round(8 + 1.1 * sickness + 0.4 * rng.normal(size=size)[person], 1)
    drug = coin(rng, expit(1.3 * (first - 8.5) + 0.4 * site), size)
    duration, kidney = rng.gamma(2, 4, size)[person].round(), rng.normal(80 - 6 * sickness, 18).clip(8, 120).round()
    level = 7.4 + 0.7 * sickness - 0.45 * drug + 0.02 * duration + 0.15 * site + 0.4 * rng.normal(size=size)[person]
    table = {"first": first, "drug": drug, "duration": duration, "kidney": with_gaps(rng, kidney, 0.3 - 0.15 * drug)}
    table |= {
        "site": site,
        "person": person,
        "y": np.round(level + np.exp(0.3 * sickness) * rng.gumbel(0, 0.4, size), 1),
    }
    return Study(32_000, pd.DataFrame(table), [0.75], {"site_effects": True})


def house_prices(rng, size: int) -> Study:
    """Raw prices in thousands, whose spread grows with the area. Rooms go with the area, and plots are very skewed."""
    town, area = uneven(rng, 15, size), rng.lognormal(4.6, 0.4, size).round()
    rooms, built = np.round(area / 27 + rng.normal(0, 0.5, size)).clip(1), 2024 - rng.gamma(2, 22, size).round()
    plot = coin(rng, expit((area - 90) / 20), size) * rng.lognormal(6.2, 1.1, size).round()
    sold = rng.integers(0, 1461, size)
    rate = 4200 * np.exp(-0.05 * town + sold / 7000 + ((built - 1960) / 200) ** 2)
    price = (rate * area + 900 * np.sqrt(plot)) * np.exp(0.17 * rng.standard_t(5, size))
    table = {"town": town, "area": area, "rooms": rooms, "built": built, "plot": plot, "y": price.round(-3)}
    table["sold"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(sold, unit="D")
    columns = {"town": {"levels": list(range(15))}, "sold": {"date": "%Y-%m-%d"}}
    return Study(12_000, pd.DataFrame(table), [0.5], {"columns": columns})


def drug_spending(rng, size: int) -> Study:
    """Raw costs with many zeros, from last year's raw costs and 15 conditions that go together, some of them rare."""
    frailty, age = rng.normal(size=size), rng.integers(18, 90, size)
    odds = np.linspace(-1.5, -5, 15) + (0.9 * frailty + (age - 55) / 35)[:, None]
    conditions = rng.random((size, 15)) < expit(odds)
    need = 150 * np.exp(0.6 * frailty) + conditions @ np.geomspace(250, 5000, 15)
    before, after = (coin(rng, expit(need / 250 - 0.5), size) * need * rng.lognormal(0, 0.9, size) for _ in range(2))
    table = pd.DataFrame(conditions).add_prefix("condition").astype(float)
    return Study(50_000, table.assign(age=age, before=before.round(2), y=after.round(2)), [0.75])


def blood_lead(rng, size: int) -> Study:
    """A small study at three laboratories, in which a quarter of the values lie under the limit of detection."""
    site, months = uneven(rng, 3, size), rng.integers(6, 72, size)
    old_house = coin(rng, 0.2 + 0.15 * site, size)
    income, distance = rng.lognormal(10.5 - 0.3 * old_house, 0.7), rng.exponential(4, size)
    level = 2.6 + 0.45 * old_house - 0.2 * np.log(income) - 0.15 * np.log1p(distance) - 0.004 * months + 0.1 * site
    lead = np.exp(level + 0.65 * rng.normal(size=size)).clip(0.9).round(2)
    table = {"months": months, "old_house": old_house, "distance": distance, "site": site, "y": lead}
    table["income"] = np.where(rng.random(size) < 0.1, -9, income.round(-2))
    columns = {"income": {"transform": "log", "missing": [-9]}, "distance": {"transform": "log1p"}}
    schema = {"columns": columns, "response": {"transform": "log", "censored": [0.9, np.inf]}}
    return Study(5000, pd.DataFrame(table), [0.5], schema)


def school_tests(rng, size: int) -> Study:
    """Weighted marks in half points at 40 schools. Tutoring varies mostly between schools, and helps the weakest."""
    site = uneven(rng, 40, size, 0.5)
    intake = rng.normal(size=40)[site]
    status = 0.6 * intake + 0.8 * rng.normal(size=size)
    tutored, abroad = coin(rng, expit(-1 - 1.5 * intake), size), coin(rng, expit(-2.2 - 0.6 * status), size)
    absent, girl = rng.negative_binomial(1, 0.15, size), coin(rng, 0.5, size)
    ability = 0.4 * status + 0.3 * intake + 0.15 * tutored - 0.3 * abroad - 0.02 * absent + 0.1 * girl
    marks = 100 * expit(0.6 + ability + (0.8 - 0.15 * tutored) * rng.normal(size=size))
    table = {"status": with_gaps(rng, status, 0.08), "tutored": tutored, "abroad": abroad, "absent": absent}
    table |= {"girl": girl, "site": site, "weight": rng.uniform(5, 20, 40)[site] * (1 - 0.5 * abroad)}
    return Study(24_000, pd.DataFrame(table | {"y": np.round(2 * marks) / 2}), [0.1, 0.5, 0.9], {"site_effects": True})


STUDIES = (
    hospital_stays,
    emergency_waits,
    birth_weights,
    motor_claims,
    labour_force,
    diabetes_register,
    house_prices,
    drug_spending,
    blood_lead,
    school_tests,
)
