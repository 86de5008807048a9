"""The ClientApp: it introduces its site, and answers queries with sums over its own rows."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from flwr.app import Context
from flwr.clientapp import ClientApp

from dpqr_torch.errors import InputError
from dpqr_torch.privacy.consent import rows_digest
from dpqr_torch.sites import Table
from flower_app.messages import ACTIONS
from flower_app.site.answers import reply
from flower_app.site.data import Source, source_of


def make_client_app(load: Callable[[Context], tuple[Any, ...]]) -> ClientApp:
    """Return a ClientApp for `DPQRStrategy` that gets its data from `load`.

    `load(context)` returns the site's name, its covariates and its response, as arrays, tensors or
    data frames. A fourth item can map `persons` and `sample_weight` to a value for each row. It is
    called for every message, and the run stops if the rows change. The node config's refusals,
    schema and ledger apply as they do to the ready-made client.
    """
    from dpqr_torch.tables.arrays import as_table

    def source(context: Context) -> Source:
        name, x, y, *more = load(context)
        design = dict(*more)
        persons, weights = design.pop("persons", None), design.pop("sample_weight", None)
        if design:  # a misspelt key would leave the persons unprotected
            raise InputError("the fourth item that load returns may have the keys persons and sample_weight only")

        def read(schema: str | None) -> tuple[Table, str]:
            table = as_table(str(name), x, y, schema=schema, persons=persons, weights=weights)
            return table, rows_digest(table)

        def header(schema: str | None) -> list[str]:
            return [str(column) for column in getattr(x, "columns", ())]

        return Source(str(name), read, header, has_persons=persons is not None)

    return _client_app(source)


def _client_app(find: Callable[[Context], Source]) -> ClientApp:
    client = ClientApp()
    for register in (client.query(), client.train(), *map(client.query, ACTIONS)):
        register(partial(reply, find))
    return client


app = _client_app(source_of)
