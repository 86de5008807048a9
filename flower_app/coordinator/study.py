"""A study's folder at its coordinator: the certificate, the enrolled sites' cards, and the runs."""

from __future__ import annotations

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from dpqr_torch.engine.resuming import is_held
from dpqr_torch.errors import InputError
from dpqr_torch.sites import folded
from flower_app.enrolment import Card, Cards, Invitation, cards_for, check_address, make_folder, write_certificate

_INVITATION, _KEY, _CERTIFICATE = "invitation.toml", "server.key", "server.pem"


class Study:
    """`home` belongs to `dpqr study serve`, and holds its logs, its SuperLink's address and that one's secret."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder = folder.absolute()
        self.invitation_path, self.key, self.certificate = folder / _INVITATION, folder / _KEY, folder / _CERTIFICATE
        self.sites, self.runs, self.home = folder / "sites", folder / "runs", folder / "server"
        self.link_file, self.secret = self.home / "link.json", self.home / "tasks.secret"
        self.budgets, self.cards_path = folder / "budgets.json", folder / "cards.toml"
        if not self.key.exists():
            raise InputError(f"{folder} is not a study's folder. `dpqr study init` makes one")
        self.invitation = Invitation.load(self.invitation_path)

    @classmethod
    def create(cls, folder: Path, host: str, port: int) -> Study:
        check_address(host, port)
        make_folder(folder, [_INVITATION, _KEY, _CERTIFICATE, "sites", "runs", "server"])
        for name in ("sites", "runs"):
            (folder / name).mkdir(mode=0o700)
        Invitation(host, port, write_certificate(folder / _KEY, folder / _CERTIFICATE, host)).save(folder / _INVITATION)
        return cls(folder)

    def cards(self) -> dict[Path, Card]:
        return {path: Card.load(path) for path in sorted(self.sites.glob("*.toml"))}

    def all_cards(self) -> Cards:
        return Cards(tuple(self.cards().values()))

    def enrol(self, paths: Sequence[Path]) -> list[Card]:
        """Add all of these cards, or none. Then write the list of all cards anew, for the sites to trust."""
        enrolled, cards = self.cards(), cards_for(self.invitation, paths)
        known = dict(enrolled)
        for path, card in zip(dict.fromkeys(paths), cards, strict=True):
            for other_path, other in known.items():
                if other != card and (
                    folded(other.name) == folded(card.name)
                    or other.identity == card.identity
                    or other.mask_key == card.mask_key
                ):
                    raise InputError(f"{path} has the name or a key of the card {other_path}. Remove one of the two")
            known[path] = card
        for card in set(cards) - set(enrolled.values()):
            label = "".join(letter if letter.isascii() and letter.isalnum() else "_" for letter in card.name)
            card.save(self.sites / f"{label}-{card.fingerprint[:9]}.toml")
        self.all_cards().save(self.cards_path)
        return cards

    def link_address(self) -> str | None:
        """Return the loopback address of the SuperLink, if the study is being served."""
        with suppress(FileNotFoundError):
            if is_held(self.home):
                return str(json.loads(self.link_file.read_text(encoding="utf-8"))["address"])
        return None
