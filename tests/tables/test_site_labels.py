"""Site names are public, so labels that are really a column of the rows are refused."""

import numpy as np
import pytest

from dpqr_torch import InputError
from dpqr_torch.statistics import Rows
from dpqr_torch.tables.design import at_sites
from dpqr_torch.tables.files import SiteFiles

RNG = np.random.default_rng(0)
REFUSED = {
    "weights": RNG.integers(300, 1800, 20_000),
    "weights of a large survey": RNG.integers(300, 1800, 300_000),
    "weights from one": RNG.integers(1, 1500, 100_000),
    "weights of a small survey": RNG.integers(50, 150, 500),
    "weights as floats": RNG.integers(300, 1800, 20_000).astype(float),
    "weights after a text": ["7", *RNG.integers(300, 1800, 20_000).tolist()],
    "skewed weights": RNG.lognormal(2.5, 1.3, 20_000).astype(int) + 1,
    "row numbers": np.arange(400),
    "identifiers": [f"patient-{number}" for number in range(400)],
}
ACCEPTED = {
    "100 small sites": np.arange(400) % 100,
    "400 sites": RNG.integers(1, 401, 20_000),
    "1,000 sites": np.arange(20_000) % 1000,
    "300 coded sites": RNG.choice(RNG.integers(10_000, 99_999, 300), 20_000),
    "300 uneven sites": np.repeat(np.arange(300), RNG.lognormal(3, 1.5, 300).astype(int) + 1),
    "2,000 named sites": (np.arange(20_000) % 2000).astype(str),
    "a few sites of one row": np.arange(20),
}


def sites_of(labels):
    return at_sites(Rows(np.zeros((len(labels), 0)), np.zeros(len(labels))), labels).sites


@pytest.mark.parametrize("case", REFUSED)
def test_a_column_of_the_rows_is_not_taken_for_sites(case):
    with pytest.raises(InputError, match=r"site names are public.*sample_weight=w"):
        sites_of(REFUSED[case])


@pytest.mark.parametrize("case", ACCEPTED)
def test_many_real_sites_are_accepted(case):
    assert set(sites_of(ACCEPTED[case])) == set(map(str, ACCEPTED[case]))


def test_a_site_column_of_identifiers_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("id,cost\n" + "".join(f"p{number},1\n" for number in range(50)))
    with pytest.raises(InputError, match="--person-column"):
        SiteFiles((tmp_path / "a.csv",), "cost", "id").read()
