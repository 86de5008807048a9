"""Which rows belong to a node."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from flwr.app import Context

from dpqr_torch.errors import InputError
from dpqr_torch.privacy.consent import rows_digest
from dpqr_torch.privacy.terms import response_of
from dpqr_torch.schema import layout_of
from dpqr_torch.sites import Table
from dpqr_torch.statistics import Rows
from dpqr_torch.tables.cache import cached_table
from dpqr_torch.tables.packed import table_name
from flower_app.site.rules import SIMULATED_STATE, is_simulated, node_path, state_folder

if TYPE_CHECKING:
    from dpqr_torch.tables.files import SiteFiles


class Source(NamedTuple):
    """A site's rows. Its functions take the run's schema.

    Attributes:
        read: Returns the site's table and its `rows_digest`.
        header: Returns the headings of the raw table.
        has_persons: Whether the rows come with their persons, whatever the schema says.
        path: The site's own file, if it has one.
    """

    name: str
    read: Callable[[str | None], tuple[Table, str]]
    header: Callable[[str | None], Sequence[str]] = lambda schema: ()
    has_persons: bool = False
    path: Path | None = None


def source_of(context: Context) -> Source:
    """Return the file that the node's own config names, or else a simulated node's part of the data."""
    node, run = context.node_config, context.run_config
    if is_simulated(context):
        from flower_app.config import files_from

        part = _part(context.run_id, files_from(run), int(node["partition-id"]), int(node["num-partitions"]))
        return Source(part[0].info.name, lambda schema: part)
    if (path := node_path(context, "data-path")) is None:
        raise InputError("this node has no data-path in its node config")
    name = str(node.get("name", table_name(path)))

    def read(schema: str | None) -> tuple[Table, str]:
        table, digest = cached_table(name, path, str(run["response"]), schema, state_folder(context))
        return _on_device(table, str(node["device"])) if "device" in node else table, digest

    def header(schema: str | None) -> Sequence[str]:
        from dpqr_torch.tables.readers import naming, read_sheet
        from dpqr_torch.tables.sheet import Request

        with naming(path):
            response = response_of(str(run["response"]), schema)
            return read_sheet(path, Request(layout_of(schema), [response], header_only=True)).header

    return Source(name, read, header, path=path)


def _on_device(table: Table, device: str) -> Table:
    import torch

    rows = table.rows(table.info.columns)
    try:
        x, y = (torch.tensor(values, device=device) for values in (rows.x, rows.y))
    except (RuntimeError, AssertionError, TypeError):
        raise InputError(f"torch cannot hold the rows on the device {device!r}") from None
    return Table(table.info.name, table.info.columns, Rows(x, y, rows.persons, rows.weights))


# A simulation's nodes share processes, so the caches are keyed by all that tells them apart.
@lru_cache(maxsize=1024)
def _part(run: int, files: SiteFiles | None, node: int, nodes: int) -> tuple[Table, str]:
    if files is None:
        from dpqr_torch.simulation.designs import demo_table

        table = demo_table(node, nodes)
    else:
        sites = len(files.paths) if files.site_column is None else len(_all_tables(run, files))
        if sites != nodes:
            raise InputError(f'the data has {sites} sites, so pass --federation-config "num-supernodes={sites}"')
        table = files.read_file(node) if files.site_column is None else _all_tables(run, files)[node]
    if SIMULATED_STATE in os.environ:  # `dpqr fit` checks the rows itself, and a lasting folder gets no plain digest
        return table, ""
    return table, rows_digest(table)


@lru_cache(maxsize=1)
def _all_tables(run: int, files: SiteFiles) -> list[Table]:
    return files.read()
