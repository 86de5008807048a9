"""The content of the four messages: a greeting and its reply, and queries and their sums."""

from __future__ import annotations

import json
from collections.abc import Sequence

from flwr.app import Array, ArrayRecord, ConfigRecord, RecordDict

from dpqr_torch.sites import SiteInfo
from dpqr_torch.statistics import Statistic, wire
from dpqr_torch.statistics.rows import Floats


def greeting(sites: int) -> RecordDict:
    return RecordDict({"greeting": ConfigRecord({"sites": sites})})


def read_greeting(content: RecordDict) -> int:
    return int(str(content["greeting"]["sites"]))


def introduction(info: SiteInfo) -> RecordDict:
    return RecordDict({"site": ConfigRecord({"info": json.dumps(vars(info))})})


def read_introduction(content: RecordDict) -> SiteInfo:
    return SiteInfo(**json.loads(str(content["site"]["info"])))


def request(columns: Sequence[str], queries: Sequence[Statistic]) -> RecordDict:
    return RecordDict({"request": ConfigRecord({"columns": json.dumps(columns), "queries": wire.encode(queries)})})


def read_request(content: RecordDict) -> tuple[list[str], list[Statistic]]:
    return json.loads(str(content["request"]["columns"])), wire.decode(str(content["request"]["queries"]))


def answer(sums: Floats) -> RecordDict:
    return RecordDict({"answer": ArrayRecord({"sums": Array(sums)})})


def read_answer(content: RecordDict) -> Floats:
    return content.array_records["answer"]["sums"].numpy()
