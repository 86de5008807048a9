"""Persons, survey weights and site effects at deployed sites."""

import re

import numpy as np
import pandas as pd
import pytest
from deployment.federation import DESIGN, Killed

from dpqr_torch import InputError, PaperOptions, PrivateQuantileRegressor
from dpqr_torch.cli import main
from dpqr_torch.statistics import CompleteRows, Counting, Predictor, wire
from flower_app import make_client_app

pytestmark = pytest.mark.deployment


@pytest.fixture
def designed(trio):
    trio.add_design()
    return trio


def load_with_design(context):
    frame = pd.read_csv(context.node_config["data-path"])
    design = {"persons": frame["id"], "sample_weight": frame["w"]}
    return context.node_config["name"], frame[["a", "b", "c"]], frame["y"], design


def use_own_app(federation, load=load_with_design):
    federation.app = make_client_app(load)
    for site, config in federation.configs.items():
        config["name"] = site


def all_that_left(federation):
    """Return the replies as text, without the masked sums and other random fields."""
    texts = [
        reply.error.reason if reply.has_error() else str({**reply.content["dpqr"], "sums": "", "salt": ""})
        for _, reply in federation.received
    ]
    return re.sub(r"[0-9a-f]{32,}|\d\.\d+", "", " ".join(texts))


@pytest.mark.parametrize("client", ["file", "device", "own app"])
def test_sites_give_the_fit_of_their_pooled_rows(designed, client):
    settings = {"epsilon": 8, "inference": "all", "site_effects": True, "max_rows_per_person": 4}
    pooled = pd.concat([pd.read_csv(designed.file(site)).assign(site=site) for site in designed.sites])
    local = PrivateQuantileRegressor(random_state=1, **settings)
    local.fit(pooled[["a", "b", "c"]], pooled["y"], pooled["site"], persons=pooled["id"], sample_weight=pooled["w"])
    if client == "own app":
        use_own_app(designed)
    if client == "device":
        designed.configs["south"]["device"] = "cpu"
    fit = designed.fit(schema=None if client == "own app" else DESIGN, **settings)
    np.testing.assert_allclose(fit.coef_, local.coef_, rtol=1e-7)
    np.testing.assert_allclose(fit.conf_int(), local.conf_int(), rtol=1e-6)
    effects = [fit.site_effects_[site] for site in designed.sites]
    np.testing.assert_allclose(effects, [local.site_effects_[site] for site in designed.sites], atol=1e-6)
    np.testing.assert_allclose(np.diff(effects), 3, atol=0.5)
    assert fit.privacy_.unit == "person"
    assert '"rows": 1100' in all_that_left(designed)
    assert not re.search("3000|patient", all_that_left(designed))


def test_a_run_of_persons_resumes_and_its_record_and_log_name_the_unit(designed, capsys):
    calm = designed.saved(designed.fit(schema=DESIGN))
    designed.kill_server(3)
    with pytest.raises(Killed):
        designed.fit(schema=DESIGN, record=designed.record)
    text = designed.file("west").read_text()
    frame = pd.read_csv(designed.file("west"), dtype=str)
    frame.assign(id=np.roll(frame["id"], 1)).to_csv(designed.file("west"), index=False)
    with pytest.raises(InputError, match=r"site 'west': the data.* has changed"):
        designed.fit(schema=DESIGN, record=designed.record)
    designed.file("west").write_text(text)
    assert designed.saved(designed.fit(schema=DESIGN, record=designed.record)) == calm
    assert main(["record", str(designed.record)]) == 0
    assert "for each person by 'id'" in capsys.readouterr().out
    assert designed.log("west").count("for each person by 'id', which leaves") == 2


@pytest.mark.parametrize("schema", ['ignore = ["id"]\n', 'ignore = ["id"]\n[person]\ncolumn = "w"\n'])
def test_a_site_can_demand_its_person_column(designed, schema):
    for config in designed.configs.values():
        config["person-column"] = "ID"
    with pytest.raises(InputError, match="must name 'ID' as the person column"):
        designed.fit(schema=schema)
    assert "3000" not in all_that_left(designed)
    assert designed.charges() == [0, 0, 0]
    assert designed.fit(schema=DESIGN, max_nonzero=0).privacy_.unit == "person"


def test_identifiers_cannot_be_made_the_response(designed):
    designed.response = "id"
    with pytest.raises(InputError, match="cannot be read for this run"):
        designed.fit(schema=DESIGN)
    assert "cannot be both" in "".join(map(designed.log, designed.sites))


def test_a_ledger_of_rows_refuses_a_run_of_persons_before_any_site_is_charged(designed):
    designed.fit(schema='ignore = ["id"]\n', max_nonzero=0)
    for site in ("north", "south"):
        designed.ledger(site).path.unlink()
    designed.asked.clear()
    with pytest.raises(InputError, match="site 'west': the ledger's total is for each row"):
        designed.fit(schema=DESIGN)
    assert designed.charges() == [0, 0, 1]
    assert {number for _, number in designed.asked} == {"call", 1}


def test_with_persons_the_line_of_a_fault_stays_in_the_sites_log(designed):
    with designed.file("west").open("a") as file:
        file.write('1,2,3,4,"patient-7,800\n')
    with pytest.raises(InputError, match=r"site 'west': .*line 3,?002"):
        designed.fit(schema='ignore = ["id"]\n')
    designed.received.clear()
    with pytest.raises(InputError, match=r"site 'west': .* in its log$"):
        designed.fit(schema=DESIGN)
    assert not re.search("3,?002", all_that_left(designed))
    assert re.search("line 3,?002", designed.log("west").splitlines()[-1])


@pytest.mark.parametrize(
    ("design", "text"), [({"persons": [1, 2]}, "in its log$"), ({"person": [1, 2]}, "persons and sample_weight only")]
)
def test_an_own_apps_bad_design_is_refused_without_the_count_of_rows(designed, design, text):
    use_own_app(designed, lambda context: (*load_with_design(context)[:3], design))
    with pytest.raises(InputError, match=text):
        designed.fit()
    assert "3000" not in all_that_left(designed)


def test_sites_must_agree_on_persons(designed):
    use_own_app(designed, lambda context: load_with_design(context)[: 3 + (context.node_config["name"] != "west")])
    with pytest.raises(InputError, match=r"only one of the sites .* has a person column"):
        designed.fit()
    assert designed.charges() == [0, 0, 0]


@pytest.mark.parametrize(
    "settings",
    [
        {"site_effects": True},
        {"inference": "all"},
        {"method": "paper", "inference": "all", "paper_options": PaperOptions(outer_steps=1, inner_steps=1)},
    ],
)
def test_a_site_that_requires_masks_must_consent_to_sums_by_site(trio, settings):
    trio.configs["north"]["require-masks"] = True  # the first of the largest sites
    with pytest.raises(InputError, match=r"site 'north': .*lacks allow-site-sums"):
        trio.fit(epsilon=10, **settings)
    assert trio.charges() == [0, 0, 0]
    trio.fit(epsilon=10, inference="all", bootstrap="m-grad")
    # Of so few sites, the m-grad terms and the total gradient would give each site's own gradient but for one angle.
    assert not re.search("BY SITE|BootstrapTerms", trio.log("north").split("lacks allow-site-sums")[1])
    trio.configs["north"]["allow-site-sums"] = True
    trio.fit(epsilon=10, **settings)
    assert "SOME BY SITE, masked with" in trio.log("north")
    *fitting, counting = (line for line in trio.log("south").splitlines() if " sent " in line)
    assert ("SOME BY SITE" in " ".join(fitting)) == ("site_effects" in settings)
    assert re.search("CompleteRows.*SOME BY SITE", counting)


def test_sums_by_site_that_were_not_announced_are_refused(trio):
    trio.configs["south"]["require-masks"] = True
    trio.kill_server(2)
    with pytest.raises(Killed):
        trio.fit()
    counts = CompleteRows(Predictor.constant(0, Counting()), tuple(trio.sites))
    replies = {site: trio.resend(site, 2, {"round": 3}, queries=wire.encode([counts])) for site in ("west", "south")}
    assert replies["west"].has_content()
    assert "lacks allow-site-sums" in replies["south"].error.reason
