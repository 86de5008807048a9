"""The public files that a study and a site exchange, and the secret keys behind them."""

from __future__ import annotations

import hashlib
import json
import re
import tomllib
from collections.abc import Iterable
from dataclasses import asdict, astuple, dataclass, fields
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path
from typing import Any, ClassVar, Self

import tomli_w
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, x25519
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
    load_ssh_public_key,
)

from dpqr_torch.errors import InputError
from dpqr_torch.sites import folded, listing, repeated
from dpqr_torch.storage import replacing, write_whole
from flower_app.launch.processes import LOOPBACK

_VERSION = 1
_CERTIFICATE_DAYS = 3650
_LONGEST_NAME = 60


@dataclass(frozen=True)
class _Paper:
    """A small TOML file that is safe to send by mail. Its fingerprint is for comparing by telephone."""

    KIND: ClassVar[str]

    @property
    def fingerprint(self) -> str:
        return _fingerprint(" ".join(" ".join(map(str, asdict(self).values())).split()))

    def save(self, path: Path) -> None:
        head = {"format": f"dpqr-{self.KIND}", "version": _VERSION}
        write_whole(path, tomli_w.dumps({**head, **self._content()}, multiline_strings=True))

    @classmethod
    def load(cls, path: Path) -> Self:
        content = read_toml(path)
        if content.get("format") != f"dpqr-{cls.KIND}":
            raise InputError(f"{path} is not a dpqr {cls.KIND}")
        if (found := content.get("version")) != _VERSION:
            raise InputError(f"{path} has format version {found!r}, and this dpqr-torch reads version {_VERSION}")
        try:
            return cls._of(content)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (AttributeError, KeyError, TypeError, ValueError, UnsupportedAlgorithm):
            raise InputError(f"the {cls.KIND} {path} is damaged") from None

    def _content(self) -> dict[str, Any]:
        return {name.replace("_", "-"): value for name, value in asdict(self).items()}

    @classmethod
    def _of(cls, content: dict[str, Any]) -> Self:
        return cls(**{field.name: content[field.name.replace("_", "-")] for field in fields(cls)})


@dataclass(frozen=True)
class Invitation(_Paper):
    """Where a study's coordinator is, and the one certificate that a site accepts from there."""

    KIND = "invitation"
    host: str
    port: int
    certificate: str

    def __post_init__(self) -> None:
        check_address(self.host, self.port)
        x509.load_pem_x509_certificate(self.certificate.encode())

    @property
    def address(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class Card(_Paper):
    """A site's name and its public keys, for the `study` whose invitation has that fingerprint."""

    KIND = "card"
    name: str
    study: str
    node_key: str
    mask_key: str

    def __post_init__(self) -> None:
        check_name(self.name)
        if not re.fullmatch("[0-9a-f]{64}", self.mask_key) or not self.identity:
            raise ValueError

    @property
    def identity(self) -> bytes:
        """The node's key, in the form by which Flower knows it."""
        key = load_ssh_public_key(self.node_key.encode())
        if not isinstance(key, ec.EllipticCurvePublicKey):
            raise TypeError
        return key.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)


@dataclass(frozen=True)
class Cards(_Paper):
    """The cards of all a study's sites. Sites that compare its fingerprint know that they hold the same keys."""

    KIND = "cards"
    cards: tuple[Card, ...]

    def __post_init__(self) -> None:
        if twice := repeated([folded(card.name) for card in self.cards]):
            raise InputError(f"it has more than one card for site {listing(twice)}")

    @property
    def fingerprint(self) -> str:
        return _fingerprint(json.dumps(sorted(astuple(card) for card in self.cards)))

    def _content(self) -> dict[str, Any]:
        return {"card": [card._content() for card in self.cards]}

    @classmethod
    def _of(cls, content: dict[str, Any]) -> Self:
        return cls(tuple(map(Card._of, content["card"])))


def card_or_cards(path: Path, invitation: Invitation) -> Card | Cards:
    """Read one site's card or a study's list of them, made for this invitation."""
    paper = Cards.load(path) if read_toml(path).get("format") == f"dpqr-{Cards.KIND}" else Card.load(path)
    for card in paper.cards if isinstance(paper, Cards) else [paper]:
        _check_study(card, path, invitation)
    return paper


def cards_for(invitation: Invitation, paths: Iterable[Path]) -> list[Card]:
    cards = {path: Card.load(path) for path in paths}
    for path, card in cards.items():
        _check_study(card, path, invitation)
    return list(cards.values())


def _check_study(card: Card, path: Path, invitation: Invitation) -> None:
    if card.study != invitation.fingerprint:
        raise InputError(f"{path} was made from the invitation of another study")


def _fingerprint(text: str) -> str:
    return "-".join(re.findall("....", hashlib.sha256(text.encode()).hexdigest()[:32]))


def check_name(name: str) -> None:
    if not (name.isprintable() and name == name.strip() and 0 < len(name) <= _LONGEST_NAME):
        raise InputError(f"a site's name must be 1 to {_LONGEST_NAME} printable characters, not {name!r:.80}")


def check_address(host: str, port: int) -> None:
    if type(port) is not int or not 0 < port < 2**16:
        raise InputError(f"the port must be between 1 and 65535, not {port!r}")
    if isinstance(name := _subject(host), x509.IPAddress):
        if getattr(name.value, "is_unspecified", False):
            raise InputError(f"the host must be an address that the sites can reach, and {host} is none")
    elif not re.fullmatch(r"\w[\w.-]{0,252}", host, re.ASCII):
        raise InputError(f"the host must be a machine's name or an IP address, with no port or scheme, not {host!r}")


def make_folder(folder: Path, names: Iterable[str]) -> None:
    """Make a party's private folder. One that exists will do, unless it holds any of these names."""
    if taken := [name for name in names if (folder / name).exists()]:
        raise InputError(f"{folder / taken[0]} exists already, and is not replaced. Name another folder")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"{path} is not TOML: {error}") from None


def write_node_key(path: Path) -> str:
    """Write the key by which a node proves who it is, and return its public half."""
    key = ec.generate_private_key(ec.SECP384R1())
    _write_key(path, key, PrivateFormat.OpenSSH)
    return key.public_key().public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH).decode()


def write_mask_key(path: Path) -> str:
    """Write the key by which a site agrees its masks, and return its public half."""
    key = x25519.X25519PrivateKey.generate()
    _write_key(path, key, PrivateFormat.PKCS8)
    return key.public_key().public_bytes_raw().hex()


def write_certificate(key_path: Path, path: Path, host: str = LOOPBACK) -> str:
    """Write a key and a self-signed certificate for `host` and the loopback address, and return the certificate."""
    key, now = ec.generate_private_key(ec.SECP384R1()), datetime.now(UTC)
    _write_key(key_path, key, PrivateFormat.PKCS8)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "dpqr study")])
    builder = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(),
        now - timedelta(days=1), now + timedelta(days=_CERTIFICATE_DAYS),
    ).add_extension(x509.SubjectAlternativeName(map(_subject, {host, LOOPBACK})), critical=False)  # fmt: skip
    write_whole(path, text := builder.sign(key, hashes.SHA256()).public_bytes(Encoding.PEM).decode())
    return text


def _subject(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ip_address(host))
    except ValueError:
        return x509.DNSName(host.encode("ascii", "replace").decode())


def _write_key(path: Path, key: ec.EllipticCurvePrivateKey | x25519.X25519PrivateKey, form: PrivateFormat) -> None:
    with replacing(path) as file:
        file.write(key.private_bytes(Encoding.PEM, form, NoEncryption()))
