import numpy as np
import pandas as pd
import pytest
from helpers import raw_table
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def frame():
    x, y, _ = raw_table()
    names = ["age", "smoker", "income", "visits", "year", "dose", "insured", *"abcde"]
    return pd.DataFrame(x, columns=names).assign(cost=y)


@pytest.fixture(scope="session")
def site_files(frame, tmp_path_factory):
    """Three very unequal sites. The last has its columns in another order."""
    folder = tmp_path_factory.mktemp("sites")
    parts = {"clinic": frame[:1], "north": frame[1:9000], "south": frame[9000:][np.flip(frame.columns)]}
    for name, part in parts.items():
        part.to_csv(folder / f"{name}.csv", index=False)
    return [str(folder / f"{name}.csv") for name in parts]
