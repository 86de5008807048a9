"""A site's folder: its rules, its keys, its ledger and its log."""

from __future__ import annotations

import difflib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w
from flwr.app import Context, RecordDict

from dpqr_torch.errors import InputError
from dpqr_torch.privacy.consent import Consent
from dpqr_torch.privacy.lasting import LastingLedger, unit_name
from dpqr_torch.settings import check_number
from dpqr_torch.storage import write_whole
from flower_app.enrolment import (
    Card,
    Cards,
    Invitation,
    card_or_cards,
    check_name,
    make_folder,
    read_toml,
    write_mask_key,
    write_node_key,
)
from flower_app.site import rules

_RULES, _INVITATION, _CARD, _NODE_KEY = "site.toml", "invitation.toml", "card.toml", "node.key"
_PATHS = {"ledger-path": "ledger.json", "log-path": "requests.log", "state-path": "state", "mask-key-path": "mask.key"}


class Site:
    """`home` belongs to `dpqr site run`, and holds the logs of its processes."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder = folder.absolute()
        self.card_path, self.node_key, self.home = folder / _CARD, folder / _NODE_KEY, folder / "node"
        self.node_log, self._rules = self.home / "supernode.log", folder / _RULES
        if not self._rules.exists():
            raise InputError(f"{folder} is not a site's folder. `dpqr site init` makes one")
        self.invitation, self.card = Invitation.load(folder / _INVITATION), Card.load(self.card_path)

    @classmethod
    def create(
        cls,
        folder: Path,
        invitation_path: Path,
        name: str,
        data: Path,
        *,
        total: tuple[float, float | None],
        ledger: Path | None,
        schema: Path | None,
        person_column: str | None,
        max_epsilon: float | None,
        switches: Mapping[str, bool],
    ) -> Site:
        """Check all that is given, and only then write. The total goes in the ledger alone, so none starts afresh."""
        from dpqr_torch.schema import Schema, with_design

        invitation, pinned = Invitation.load(invitation_path), None if schema is None else Schema.load(schema).to_toml()
        check_name(name)
        cap = {} if max_epsilon is None else {"max-epsilon": check_number("max-epsilon", max_epsilon)}
        data.open("rb").close()
        account = LastingLedger(ledger or folder / _PATHS["ledger-path"], *total)
        spent = account.read()
        if person_column is not None:
            persons = with_design(pinned, person=person_column)  # which also checks the name
            pinned = pinned and persons
            spent.check_unit(unit_name("person", person_column))
        if (copy := folder / _INVITATION).exists() and Invitation.load(copy) != invitation:
            raise InputError(f"{copy} is another study's. Name another folder")
        make_folder(folder, [_RULES, _CARD, _NODE_KEY, _PATHS["mask-key-path"], "server.key", "node"])
        account.open()
        config: dict[str, Any] = {"name": name, "data-path": str(data.absolute()), **_PATHS, **switches, **cap}
        if ledger is not None:
            config["ledger-path"] = str(ledger.absolute())
        if person_column is not None:
            config["person-column"] = person_column
        if pinned is not None:
            config["schema-path"] = "pinned-schema.toml"
            write_whole(folder / config["schema-path"], pinned)
        invitation.save(copy)
        keys = write_node_key(folder / _NODE_KEY), write_mask_key(folder / _PATHS["mask-key-path"])
        Card(name, invitation.fingerprint, *keys).save(folder / _CARD)
        write_whole(folder / _RULES, tomli_w.dumps(config), private=True)
        return cls(folder)

    def context(self, response: str = "") -> Context:
        """Return the rules as a node's config. Its paths may be relative to the folder."""
        config = read_toml(self._rules)
        for key, value in config.items():
            if key not in rules.KEYS:
                hint = "".join(f". Is that {near!r}?" for near in difflib.get_close_matches(key, rules.KEYS, 1))
                raise InputError(f"{self._rules} has the unknown key {key!r}{hint}")
            if key.endswith("-path"):
                config[key] = str(self.folder / str(value))
        return Context(0, 0, config, RecordDict(), {"response": response})

    @property
    def data(self) -> Path:
        if (path := rules.node_path(self.context(), "data-path")) is None:
            raise InputError(f"{self._rules} has no data-path")
        return path

    def check(self) -> Consent:
        """Return the site's consent, once its rules, keys, ledger and data file are known to be usable."""
        context = self.context()
        if context.node_config.get("name") != self.card.name:
            raise InputError(f"the name in {self._rules} must be that on the site's card, {self.card.name!r}")
        consent = rules.consent_of(context, self.card.name)
        rules.mask_key(context)
        if consent.ledger is not None:
            account = consent.ledger.read()
            if consent.person_column is not None:
                account.check_unit(unit_name("person", consent.person_column))
        for path in (self.data, self.node_key):
            path.open("rb").close()
        return consent

    def trust(self, paths: Sequence[Path]) -> list[Card | Cards]:
        """Hold the cards in these files from now on.

        Single cards are added. A study's list replaces what was held, so that no key of a false list stays.
        """
        papers, config = [card_or_cards(path, self.invitation) for path in paths], read_toml(self._rules)
        keys = {paper.mask_key for paper in papers if isinstance(paper, Card)}
        lists = {path: paper for path, paper in zip(paths, papers, strict=True) if isinstance(paper, Cards)}
        for path, paper in lists.items():
            if self.card not in paper.cards:
                raise InputError(f"{path} lacks this site's own card, so the other sites would hold another key for it")
            keys.update(card.mask_key for card in paper.cards)
        if not lists:
            keys.update(filter(None, str(config.get("trusted-keys", "")).split(",")))
        write_whole(self._rules, tomli_w.dumps({**config, "trusted-keys": ",".join(sorted(keys))}), private=True)
        return papers
