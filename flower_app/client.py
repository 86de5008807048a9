"""The ClientApp: it introduces its site, and answers queries with sums over its own rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from flwr.app import Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.common.constant import ErrorCode

from dpqr_torch.errors import InputError
from dpqr_torch.sites import Table
from dpqr_torch.statistics import wire
from dpqr_torch.tables.arrays import as_table
from flower_app import messages
from flower_app.node_data import load_table


def make_client_app(load: Callable[[Context], tuple[str, Any, Any]]) -> ClientApp:
    """Return a ClientApp for `DPQRStrategy` that gets its data from `load`.

    `load(context)` returns the site's name, its covariates and its response, as arrays, tensors or
    data frames. It is called for every message and must return the same rows each time.
    """
    return _client_app(lambda context: as_table(*load(context)))


def _client_app(table_of: Callable[[Context], Table]) -> ClientApp:
    client = ClientApp()

    @client.query()
    def introduce(message: Message, context: Context) -> Message:
        def content() -> RecordDict:
            nodes = context.node_config.get("num-partitions")
            if nodes not in (None, expected := messages.read_greeting(message.content)):
                raise InputError(f"the simulation has {nodes} SuperNodes, and the server expects {expected} sites")
            return messages.introduction(table_of(context).info)

        return _reply(message, content)

    @client.train()
    def add_up(message: Message, context: Context) -> Message:
        def content() -> RecordDict:
            columns, queries = messages.read_request(message.content)
            return messages.answer(wire.answer(queries, table_of(context).rows(columns)))

        return _reply(message, content)

    return client


def _reply(message: Message, content: Callable[[], RecordDict]) -> Message:
    """Reply with the content, or with an error. Foreign error text may quote a row, so it stays here."""
    try:
        return Message(content(), reply_to=message)
    except InputError as error:
        reason = str(error)
    except Exception as error:
        reason = f"the client failed with {type(error).__name__}"
    return Message(Error(ErrorCode.CLIENT_APP_RAISED_EXCEPTION, reason), reply_to=message)


app = _client_app(load_table)
