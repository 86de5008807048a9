"""Requests with arbitrary parameters. A site refuses each before it reads a row, or keeps its bound on any rows."""

import json
import math
import random
from collections import Counter
from functools import cache

import numpy as np
import pytest
from catalogue import COLUMNS, SITES, every_statistic
from hostile import hostile_units
from scipy.sparse import csr_array
from scipy.spatial.distance import pdist

from dpqr_torch import InputError
from dpqr_torch.privacy.fixed_point import MOST_UNITS
from dpqr_torch.privacy.gate import ROUNDING_MARGIN
from dpqr_torch.privacy.site_noise import SiteNoise
from dpqr_torch.privacy.terms import Terms
from dpqr_torch.statistics import Rows, wire
from dpqr_torch.statistics.rows import WEIGHT
from flower_app import messages

SITE, UNITS, DRAWS = SITES[1], 4, 250
TERMS = Terms("run", 1, None, seeded=False, private=True, round=2, site_noise=True)
SIZES = [5e-324, 1e-300, 1e-160, 1e-30, 1e-9, 0.5, 1 - 1e-16, 1.0, 3.0, 1e9, 1e30, 9e99, 1e160, 1.7e308, math.inf]
NUMBERS = [0.0, math.nan, *SIZES, *(-size for size in SIZES)]
NOISE_MULTIPLES = [*NUMBERS, 1e-13, 1e10, 1e11, 1e12]
WHOLE_NUMBERS = [0, 1, 2, -1, -2, -3, COLUMNS, 2**31, 2**53 - 1, 2**64, 10**400]
NAMES = ["", "north", "uniform", "logistic", "epanechnikov", *SITES]
LISTS = [[], [0, 0], [0, 1, 2], [1, 1, 2, 2], [-1], [-2], [-1, 0], [0, -1], ["north"], [SITE], [SITE, SITE], [[0]]]
ANYTHING = [None, True, False, {}, *NUMBERS, *WHOLE_NUMBERS, *NAMES, *LISTS]


@cache
def honest_requests():
    return [wire.encode([statistic]) for seed in range(12) for statistic in every_statistic(seed).values()]


@cache
def honest_values():
    """Return every value that a field of an honest request has, by the field's name."""
    values = {}
    for text in honest_requests():
        for owner, name in fields(json.loads(text)):
            values.setdefault(name, []).append(json.dumps(owner[name]))
    return values


def is_array(value):
    return isinstance(value, dict) and value.get("type") in ("floats", "indices")


def fields(value):
    """Yield each field of a request in JSON, however deep, as its owner and its name."""
    if isinstance(value, list):
        for item in value:
            yield from fields(item)
    elif isinstance(value, dict) and not is_array(value):
        for name in value:
            yield value, name
            yield from fields(value[name])


def changed_array(array, rng):
    values, shape = np.array(array["values"], object), array["shape"]
    pool = NUMBERS if array["type"] == "floats" else WHOLE_NUMBERS[:7]
    how = rng.choice(["one", "all", "each", "scaled", "shape", "type"])
    if how == "type":
        return array | {"type": "floats" if array["type"] == "indices" else "indices"}
    if how == "shape":
        shape = [
            rng.choice([0, 1, 1, 2, UNITS, size, size + 1]) for size in rng.choice([shape, shape, [], [*shape, 1]])
        ]
        return array | {"shape": shape, "values": np.resize(values, shape).ravel().tolist()}
    if how == "scaled" and array["type"] == "floats":
        with np.errstate(all="ignore"):
            values = values * rng.choice(SIZES)
    elif how == "one" and len(values):
        values[rng.randrange(len(values))] = rng.choice(pool)
    elif how == "all":
        values[:] = rng.choice(pool)
    else:
        values[:] = rng.choices(pool, k=len(values))
    return array | {"values": values.tolist()}


def changed(name, value, rng):
    """Return another value for a field. Most are of its own type, so that many requests pass the first checks."""
    luck = rng.random()
    if luck < 0.1:
        return json.loads(json.dumps(rng.choice(ANYTHING)))
    if is_array(value) and luck < 0.9:
        return changed_array(value, rng)
    pools = {float: SIZES + NUMBERS, int: WHOLE_NUMBERS, str: NAMES, list: LISTS}
    if type(value) in pools and luck < 0.8:
        return json.loads(json.dumps(rng.choice(pools[type(value)])))
    return json.loads(rng.choice(honest_values()[name]))


def drawn_request(kind, rng):
    """Return an honest request for one kind of statistic, with up to four of its fields changed or left out."""
    request = json.loads(rng.choice([text for text in honest_requests() if text.startswith(f'[{{"type": "{kind}"')]))
    for _ in range(rng.randint(1, 4)):
        owner, name = rng.choice([field for field in fields(request) if field[1] != "type"])
        if rng.random() < 0.03 and owner is not request[0]:
            del owner[name]
        else:
            owner[name] = changed(name, owner[name], rng)
    return json.dumps(request)


def admitted(text, multiple=1.0, largest=UNITS):
    """Take a request through a site's checks, with this `multiple` of the sensitivity as its noise."""
    scales = [multiple * query.sensitivity.l2 for query in wire.decode(text)]
    content = messages.request(TERMS, list("abc"), messages.Part([], scales, largest=largest))
    content.config_records["dpqr"]["queries"] = text
    part = messages.read_request(content, TERMS).part
    wire.rehearse(part.queries, COLUMNS, SITE)
    fixed = part.fixed_point(TERMS.sites)
    assert SiteNoise(part.queries, scales, fixed, 1.0).rho == pytest.approx(0.5 / multiple**2, rel=1e-5, abs=0)
    return part.queries, fixed


@np.errstate(all="ignore")
def single(values):
    return values.astype(np.float32)


def neighbours(rng):
    """Yield a site's rows, with each of some hostile units in the same place."""
    persons, seed, stored = rng.random() < 0.5, rng.randrange(4), rng.choice([np.asfortranarray, single, csr_array])
    rest = list(np.random.default_rng(seed).uniform(0, 2, (UNITS - 1, 1, COLUMNS + 2)))
    weighted = rng.random() < 0.7
    for unit in rng.sample(units_for(seed, persons), 8):
        table = np.concatenate([*rest, unit])
        numbers = np.minimum(np.arange(len(table)), len(rest)) if persons else None
        yield Rows(stored(table[:, :-2]), table[:, -2], numbers, table[:, -1] if weighted else None).held_by([SITE])


@cache
def units_for(seed, persons):
    return hostile_units(COLUMNS, seed, persons)


def check_bound(queries, fixed, tables):
    (query,) = queries
    sums = np.array([wire.answer(queries, rows) for rows in tables])
    assert sums.shape[1] == wire.answer_size(queries)
    assert np.isfinite(sums).all()
    sent = np.array([fixed.total([fixed.words(each)]) for each in sums])
    for values in (sums, sent):
        assert pdist(values / query.sensitivity.l2).max() <= ROUNDING_MARGIN
        assert np.ptp(values, axis=0).max(initial=0) <= query.sensitivity.entry * ROUNDING_MARGIN


def outcomes(kind, seed, draws):
    rng, counts = random.Random(f"{kind} {seed}"), Counter()
    for _ in range(draws):
        text, multiple = drawn_request(kind, rng), rng.choice(NOISE_MULTIPLES) if rng.random() < 0.2 else 1.0
        try:
            queries, fixed = admitted(text, multiple, rng.choice([UNITS, MOST_UNITS]))
        except InputError:
            counts["refused"] += 1
            continue
        try:
            check_bound(queries, fixed, neighbours(rng))
        except Exception as failure:
            failure.add_note(text)
            raise
        counts["answered"] += 1
    return counts


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", every_statistic(0))
def test_a_request_is_refused_without_a_row_or_keeps_its_bound(kind):
    """The checks get no rows, and no error or warning may follow them. So no refusal or failure can tell of a row."""
    counts = outcomes(kind, 0, DRAWS)
    assert min(counts["refused"], counts["answered"]) >= DRAWS / 10


def with_field(name, value):
    """Yield, for each statistic that has this field, a request in which it has this value wherever it occurs."""
    for statistic in every_statistic(4).values():
        request = json.loads(wire.encode([statistic]))
        owners = [owner for owner, field in fields(request) if field == name]
        for owner in owners:
            owner[name] = value(owner[name]) if callable(value) else value
        if owners:
            yield json.dumps(request)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("columns", lambda columns: columns | {"values": [1] * len(columns["values"])}),
        ("dummies", lambda dummies: [2] * len(dummies)),
        ("excluded", [1, 1]),
        ("response", WEIGHT),
        ("required", [WEIGHT]),
    ],
)
def test_columns_that_repeat_or_have_two_roles_keep_the_bound(name, value):
    rng, requests = random.Random(0), list(with_field(name, value))
    assert len(requests) > 10
    for text in requests:
        check_bound(*admitted(text), neighbours(rng))


@pytest.mark.parametrize("name", ["site", "lead"])
def test_a_site_s_name_in_a_list_is_refused(name):
    (text,) = with_field(name, ["north"])
    with pytest.raises(InputError, match=f"{name} of .* must be of the type str"):
        admitted(text)
