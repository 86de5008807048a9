"""Which rows belong to a node."""

from __future__ import annotations

from functools import lru_cache
from pathlib import Path

from flwr.app import Context

from dpqr_torch.designs import demo_table
from dpqr_torch.errors import InputError
from dpqr_torch.sites import Table
from dpqr_torch.tables.files import SiteFiles
from flower_app.config import files_from


def load_table(context: Context) -> Table:
    """Return the file that the node's own config names, or else a simulated node's part of the data."""
    node, run = context.node_config, context.run_config
    if "data-path" in node:
        return _table(context.run_id, SiteFiles((Path(str(node["data-path"])),), str(run["response"])), 0, 1)
    if "partition-id" not in node:
        raise InputError("this node has no data-path in its node config")
    return _table(context.run_id, files_from(run), int(node["partition-id"]), int(node["num-partitions"]))


# A simulation's nodes share processes, so the caches are keyed by all that tells them apart.
@lru_cache(maxsize=1024)
def _table(run: int, files: SiteFiles | None, node: int, nodes: int) -> Table:
    if files is None:
        return demo_table(node, nodes)
    sites = len(files.paths) if files.site_column is None else len(_all_tables(run, files))
    if sites != nodes:
        raise InputError(f'the data has {sites} sites, so pass --federation-config "num-supernodes={sites}"')
    return files.read_file(node) if files.site_column is None else _all_tables(run, files)[node]


@lru_cache(maxsize=1)
def _all_tables(run: int, files: SiteFiles) -> list[Table]:
    return files.read()
