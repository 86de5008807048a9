"""Flower's run config, to and from the settings of a run. pyproject.toml describes each key."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from dpqr_torch.errors import InputError
from dpqr_torch.schema import schema_text, with_design
from dpqr_torch.settings import Settings, parse_inference, parse_json, parse_quantile
from dpqr_torch.tables.files import SiteFiles

_UNSET = ""  # a run config cannot hold None
_PLAIN_KEYS = {
    "epsilon": "epsilon",
    "delta": "delta",
    "max-nonzero": "max_nonzero",
    "alpha": "alpha",
    "bootstrap": "bootstrap",
    "method": "method",
    "scaling": "scaling",
    "noise": "noise",
    "coefficient-bound": "coefficient_bound",
    "seed": "random_state",
    "schema": "schema",
    "site-effects": "site_effects",
    "max-rows-per-person": "max_rows_per_person",
    "max-weight": "max_weight",
}


def to_config(settings: Settings, files: SiteFiles | None) -> dict[str, Any]:
    options = settings.paper_options
    config = {
        **{key: getattr(settings, name) for key, name in _PLAIN_KEYS.items()},
        "seed": None if settings.random_state is None else str(settings.random_state),  # may pass 64 bits
        "quantile": ",".join(map(repr, settings.levels)),
        "inference": json.dumps(asked) if isinstance(asked := settings.inference, tuple) else asked,
        "contrasts": settings.contrasts and json.dumps(settings.contrasts),
        "paper-options": options and json.dumps(asdict(options)),
        "data": files and json.dumps([str(path.resolve()) for path in files.paths]),
        "response": files and files.response,
        "site-column": files and files.site_column,
    }
    return {key: _UNSET if value is None else value for key, value in config.items()}


def settings_from(config: Mapping[str, Any]) -> Settings:
    fields = {name: config[key] for key, name in _PLAIN_KEYS.items() if config.get(key, _UNSET) != _UNSET}
    fields["schema"] = _schema(config)
    if str(fields.get("random_state")).isdigit():
        fields["random_state"] = int(fields["random_state"])
    options, asked = parse_json("paper-options", config["paper-options"]), str(config["inference"])
    fields["inference"] = parse_json("inference", asked) if asked.startswith("[") else parse_inference(asked or None)
    fields["contrasts"] = parse_json("contrasts", config["contrasts"])
    return Settings.from_dict({**fields, "quantile": parse_quantile(str(config["quantile"])), "paper_options": options})


def files_from(config: Mapping[str, Any]) -> SiteFiles | None:
    """Return a simulation's files: those of a JSON list, a folder's CSV files, or one file."""
    data = str(config["data"])
    if not data:
        return None
    if data.startswith("["):
        paths = [Path(path) for path in parse_json("data", data)]
    else:
        paths = sorted(Path(data).glob("*.csv")) or [Path(data)]
    if not all(path.is_absolute() for path in paths):
        raise InputError("data must be an absolute path, because the engine runs in another folder")
    return SiteFiles(tuple(paths), str(config["response"]), str(config["site-column"]) or None, _schema(config))


def sites_from(config: Mapping[str, Any]) -> int | list[str]:
    """Return the expected sites: their number, or their names, which come with commas between them."""
    sites = config["sites"]
    return [name.strip() for name in sites.split(",")] if sites and isinstance(sites, str) else sites or 0


def _schema(config: Mapping[str, Any]) -> str | None:
    """Return the schema's text with the person and weight columns in it, which is how the sites learn of them."""
    text = schema_text(config["schema"] or None)
    person, weight = (str(config.get(key, _UNSET)) or None for key in ("person-column", "weight-column"))
    return with_design(text, person=person, weight=weight) if person or weight else text
