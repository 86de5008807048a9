"""The ClientApp: it introduces its site, and answers queries with sums over its own rows."""

from __future__ import annotations

import traceback
from collections.abc import Callable
from functools import partial
from logging import ERROR, WARNING
from typing import Any

from flwr.app import Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.common import log

from dpqr_torch.errors import InputError
from dpqr_torch.privacy.consent import Consent, Terms, rows_digest
from dpqr_torch.sites import Table
from dpqr_torch.statistics import wire
from flower_app import messages
from flower_app.site.data import Source, source_of
from flower_app.site.rules import consent_of, is_simulated

_Handler = Callable[[RecordDict, Terms, Source, Consent], RecordDict]


def make_client_app(load: Callable[[Context], tuple[str, Any, Any]]) -> ClientApp:
    """Return a ClientApp for `DPQRStrategy` that gets its data from `load`.

    `load(context)` returns the site's name, its covariates and its response, as arrays, tensors or
    data frames. It is called for every message, and the run stops if the rows change. The node
    config's refusals, schema and ledger apply as they do to the ready-made client.
    """
    from dpqr_torch.tables.arrays import as_table

    def source(context: Context) -> Source:
        name, x, y = load(context)

        def read(schema: str | None) -> tuple[Table, str]:
            table = as_table(str(name), x, y, schema=schema)
            return table, rows_digest(table)

        return Source(str(name), read)

    return _client_app(source)


def _introduce(content: RecordDict, terms: Terms, source: Source, consent: Consent) -> RecordDict:
    table, digest = source.read(terms.schema)
    return messages.introduction(terms, table.info, consent.join(terms, digest))


def _add_up(content: RecordDict, terms: Terms, source: Source, consent: Consent) -> RecordDict:
    table, digest = source.read(terms.schema)
    consent.admit(terms, digest)
    columns, queries = messages.read_request(content)
    return messages.answer(terms, wire.answer(queries, table.rows(columns)))


def _withdraw(content: RecordDict, terms: Terms, source: Source, consent: Consent) -> RecordDict:
    consent.withdraw(terms)
    return RecordDict()


def _reply(find: Callable[[Context], Source], handle: _Handler, message: Message, context: Context) -> Message:
    """Reply with content, or with an error. Foreign error text may quote a row, so it goes nowhere."""
    site = ""
    try:
        source = find(context)
        site = f"site {source.name!r}: "
        terms, consent = messages.read_terms(message.content), consent_of(context, source.name)
        if is_simulated(context) and (nodes := int(context.node_config["num-partitions"])) != terms.sites:
            raise InputError(f"the simulation has {nodes} SuperNodes, and the server expects {terms.sites} sites")
        consent.check(terms)
        return Message(handle(message.content, terms, source, consent), reply_to=message)
    except InputError as refusal:
        error = Error(messages.REFUSED, f"{site}{refusal}")
        log(WARNING, "%s", error.reason)
    except Exception as failure:
        error = Error(messages.FAILED, type(failure).__name__)
        log(ERROR, "%s%s in\n%s", site, error.reason, "".join(traceback.format_tb(failure.__traceback__)))
    return Message(error, reply_to=message)


def _client_app(find: Callable[[Context], Source]) -> ClientApp:
    client = ClientApp()
    client.query()(partial(_reply, find, _introduce))
    client.train()(partial(_reply, find, _add_up))
    client.query(messages.WITHDRAW)(partial(_reply, find, _withdraw))
    return client


app = _client_app(source_of)
