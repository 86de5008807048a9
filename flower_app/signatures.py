"""The coordinator's signature on each request of a study, by the key of the invitation's certificate.

The SuperLink delivers a request from anyone who has a registered key, and any user of its machine can
register one. So a site takes nobody's word for who is asking.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import cast

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA384
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from flwr.app import ConfigRecord, Message, RecordDict

from dpqr_torch.errors import InputError

_SCHEME = ec.ECDSA(SHA384())
_PURPOSE = b"dpqr request".ljust(64, b".")  # the key also signs TLS handshakes, none of which can begin so
_RECORD = "signature"


def signer(key_path: Path, run: int) -> Callable[[Message], Message]:
    """Return a function that makes a signed copy of a request, good for its node in this Flower `run` alone."""
    key = cast(ec.EllipticCurvePrivateKey, load_pem_private_key(key_path.read_bytes(), None))

    def signed(request: Message) -> Message:
        about = request.metadata
        signature = ConfigRecord({"value": key.sign(_statement(request, run, about.dst_node_id), _SCHEME)})
        content = RecordDict({**request.content, _RECORD: signature})
        return Message(content, about.dst_node_id, about.message_type, group_id=about.group_id)

    return signed


def check_signed(request: Message, certificate: str, run: int, node: int) -> None:
    key = cast(ec.EllipticCurvePublicKey, x509.load_pem_x509_certificate(certificate.encode()).public_key())
    try:
        key.verify(cast(bytes, request.content[_RECORD]["value"]), _statement(request, run, node), _SCHEME)
    except (InvalidSignature, KeyError, TypeError, ValueError):
        raise InputError("the request is not signed by the study's coordinator") from None


def _statement(request: Message, run: int, node: int) -> bytes:
    """Cover all that a site reads. The run's id stands for its config, which names the response."""
    fields = sorted(request.content.config_records.get("dpqr", ConfigRecord()).items())
    return _PURPOSE + hashlib.sha384(ascii([run, node, request.metadata.message_type, fields]).encode()).digest()
