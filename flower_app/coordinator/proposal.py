"""What the coordinator tells the sites of a run, and its own user of the sites' noise, before anything is spent."""

from __future__ import annotations

import getpass
import math
from dataclasses import asdict

from dpqr_torch.privacy.lasting import DEFAULT_DELTA, new_run_id
from dpqr_torch.privacy.terms import Terms
from dpqr_torch.schema import layout_of
from dpqr_torch.settings import Settings
from dpqr_torch.sites import listing
from flower_app.coordinator.handshake import Attendance
from flower_app.masks import FEWEST_SITES


def terms_of(settings: Settings, run: str, sites: int, mask: bool, resumed: bool) -> Terms:
    """Return the terms of a new attempt at a run. The roll call adds the partners, and the greeting the cost."""
    private = math.isfinite(settings.epsilon)
    site_noise = private and settings.noise == "sites"
    return Terms(
        run,
        sites,
        settings.schema,
        seeded=settings.random_state is not None,
        private=private,
        resumed=resumed,
        attempt=new_run_id(),
        masked=mask and private and sites >= FEWEST_SITES,
        asker=_user(),
        question=_question(settings),
        by_site=_by_site(settings),
        epsilon=settings.epsilon,
        delta=settings.delta or DEFAULT_DELTA,
        site_noise=site_noise,
        seed=settings.random_state if site_noise else None,
    )


def extra_noise(present: Attendance, terms: Terms) -> list[str]:
    """Say if the sites will add more noise than sites that mask and hold each other's cards."""
    if (multiple := present.roster.noise_multiple) is None:
        return []
    times = math.sqrt(multiple * (terms.sites - 1) / terms.sites)
    effect = f"so the noise is {times:.2f} times as large as it need be"
    if not terms.masked:
        return [f"Without masks each site adds the whole noise, {effect}."]
    return [
        f"Site {listing(present.alone)} lacks some of the other sites' cards and adds the whole noise, {effect}. "
        "For later runs, its operator can give the study's cards.toml to `dpqr site trust`."
    ]


def _user() -> str:
    try:
        return getpass.getuser()
    except (ImportError, KeyError, OSError):  # a container's user may have no name
        return ""


def _by_site(settings: Settings) -> bool:
    """Say whether a run must ask about single sites. Two forms of inference give the largest a part of its own."""
    return settings.site_effects or (settings.infers and (settings.method == "paper" or settings.bootstrap != "m-grad"))


def _question(settings: Settings) -> str:
    """Say what a run asks, for the sites' logs: its quantile and epsilon, and what else is not the default."""
    usual = {**asdict(Settings()), "quantile": None, "epsilon": None}
    asked = {**asdict(settings), "random_state": None, "schema": None, "noise": usual["noise"]}
    asked |= layout_of(settings.schema).rules.design_columns
    return ", ".join(f"{name} {value}" for name, value in asked.items() if value != usual.get(name))[:500]
