"""A SuperNode's own config. Every path that a deployed client opens comes from here."""

from __future__ import annotations

import difflib
import os
import sys
from pathlib import Path
from typing import Any

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from flwr.app import Context

from dpqr_torch.errors import InputError
from dpqr_torch.privacy.consent import Consent
from dpqr_torch.privacy.lasting import LastingLedger
from dpqr_torch.settings import check_number

SIMULATED_STATE = "DPQR_SIMULATED_STATE"
"""The variable that names a state folder which outlasts a simulation."""

_RULES = (
    "schema-path",
    "ledger-path",
    "total-epsilon",
    "total-delta",
    "allow-seeded",
    "allow-non-private",
    "require-masks",
    "trusted-keys",
    "allow-site-sums",
    "person-column",
    "trust-coordinator",
    "approve-runs",
    "max-epsilon",
)
KEYS = (*_RULES, "name", "data-path", "state-path", "log-path", "mask-key-path", "device")


def is_simulated(context: Context) -> bool:
    """Say whether this is the Simulation Engine, where one user owns the server and all the data.

    Its clients are Ray actors. A deployed node can have a partition-id too, so that alone proves nothing.
    """
    ray = sys.modules.get("ray")
    if ray is None or "partition-id" not in context.node_config:
        return False
    return bool(ray.is_initialized() and ray.get_runtime_context().get_actor_id())


def check_simulation(context: Context, sites: int) -> None:
    if is_simulated(context) and (nodes := int(context.node_config["num-partitions"])) != sites:
        raise InputError(f"the simulation has {nodes} SuperNodes, and the server expects {sites} sites")


def consent_of(context: Context, site: str) -> Consent:
    config, simulated = context.node_config, is_simulated(context)
    for key in config.keys() - set(KEYS):  # other keys may be another app's, but a misspelt rule must not lapse
        if meant := difflib.get_close_matches(key, _RULES, 1, 0.85):
            raise InputError(f"the node config has the key {key!r}. Is that meant to be {meant[0]!r}?")
    return Consent(
        site,
        state_folder(context),
        _pinned_schema(context),
        _ledger(context),
        allow_seeded=simulated or _switch(context, "allow-seeded"),
        allow_non_private=simulated or _switch(context, "allow-non-private"),
        require_masks=_switch(context, "require-masks"),
        allow_site_sums=_switch(context, "allow-site-sums"),
        person_column=_person_column(context),
        trust_coordinator=_switch(context, "trust-coordinator", default=True),
        trusted_keys=_trusted_keys(context),
        max_epsilon=check_number("max-epsilon", config["max-epsilon"]) if "max-epsilon" in config else None,
        approve_runs=_switch(context, "approve-runs"),
        simulated=simulated,
    )


def _trusted_keys(context: Context) -> set[str] | None:
    """Return the mask keys on the cards that this site holds, and its own. None means that it holds no cards."""
    if (keys := context.node_config.get("trusted-keys")) is None:
        return None
    if not (own := public_key(context)):
        raise InputError("trusted-keys in the node config needs a mask-key-path")
    return {own, *(key.strip().lower() for key in str(keys).split(","))}


def public_key(context: Context) -> str:
    """Return the public half of the site's lasting mask key, or "" if it has none."""
    key = mask_key(context)
    return "" if key is None else key.public_key().public_bytes_raw().hex()


def mask_key(context: Context) -> X25519PrivateKey | None:
    if (path := node_path(context, "mask-key-path")) is None:
        return None
    try:
        key = load_pem_private_key(path.read_bytes(), None)
    except (OSError, TypeError, ValueError):
        key = None
    if not isinstance(key, X25519PrivateKey):
        raise InputError(f"cannot read an X25519 key from {path}")
    return key


def log_path(context: Context) -> Path | None:
    if is_simulated(context):
        return None
    return node_path(context, "log-path") or state_folder(context) / "requests.log"


def state_folder(context: Context) -> Path:
    lasting = os.environ.get(SIMULATED_STATE) if is_simulated(context) else None
    flower_home = Path(os.environ.get("FLWR_HOME") or os.path.expanduser("~/.flwr"))
    folder = node_path(context, "state-path") or Path(lasting or flower_home / "dpqr")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the state folder {folder}: {error.strerror}") from None
    return folder


def node_path(context: Context, key: str) -> Path | None:
    if key not in context.node_config:
        return None
    path = Path(str(context.node_config[key]))
    if not path.is_absolute():  # a node that is started from another folder must find the same files
        raise InputError(f"{key} in the node config must be an absolute path")
    return path


def _pinned_schema(context: Context) -> str | None:
    if (path := node_path(context, "schema-path")) is None:
        return None
    from dpqr_torch.schema import Schema

    return Schema.load(path).to_toml()


def _person_column(context: Context) -> str | None:
    if (column := context.node_config.get("person-column")) is None or (isinstance(column, str) and column.strip()):
        return column
    raise InputError("person-column in the node config must be a column's name")


def _ledger(context: Context) -> LastingLedger | None:
    total: list[Any] = [context.node_config.get(key) for key in ("total-epsilon", "total-delta")]
    if (path := node_path(context, "ledger-path")) is not None:
        return LastingLedger(path, *total)
    if total != [None, None]:
        raise InputError("the node config sets a total, and lacks the ledger-path that would keep it")
    return None


def _switch(context: Context, key: str, default: bool = False) -> bool:
    if not isinstance(value := context.node_config.get(key, default), bool):
        raise InputError(f"{key} in the node config must be true or false, without quotes")
    return value
