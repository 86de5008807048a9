"""The real Strategy and ClientApp in one process, joined by a grid that can misbehave on demand."""

import itertools
import json

import numpy as np
import pandas as pd
from flwr.app import ConfigRecord, Context, Message, RecordDict

from dpqr_torch import PrivateQuantileRegressor
from dpqr_torch.privacy.lasting import LastingLedger
from flower_app import DPQRStrategy, client

NODES = {"north": 11, "south": 12, "west": 13, "east": 14}
DESIGN = '[person]\ncolumn = "id"\n[weight]\ncolumn = "w"\n'


class Killed(BaseException):
    """Stands for the death of the server."""


class Federation:
    """`meddle(site, round, deliver)` returns the replies to one message, and `deliver()` gives the true one.

    Round 1 is the greeting. The other messages that ask for no sums go by their actions, such as "close".
    """

    def __init__(self, folder, sites):
        self.sites, self.sent, self.received = list(NODES)[:sites], [], []
        self.folder, self.record = folder, folder / "run.record"
        self.app, self.response, self.configs = client.app, "y", {}
        self.meddle = lambda site, number, deliver: [deliver()]
        self.online, self.asked = {site: NODES[site] for site in self.sites}, []
        self._replies, self._ids = {}, itertools.count()
        rng = np.random.default_rng(0)
        for site in self.sites:
            x = rng.normal(size=(3000, 3))
            frame = pd.DataFrame(x, columns=["a", "b", "c"]).assign(y=1 + 2 * x[:, 0] + rng.normal(size=3000))
            frame.to_csv(self.file(site), index=False)
            self.configs[site] = {
                "data-path": str(self.file(site)), "state-path": str(folder / site), "allow-seeded": True,
                "ledger-path": str(self.ledger(site).path), "total-epsilon": 50.0,
            }  # fmt: skip

    def add_design(self):
        """Give each site 1,100 persons with unequal numbers of rows, survey weights, and a level of its own."""
        rng = np.random.default_rng(1)
        for level, site in enumerate(self.sites):
            frame = pd.read_csv(self.file(site))
            persons = rng.permutation(np.r_[np.arange(1100), rng.integers(0, 1100, len(frame) - 1100)])
            frame = frame.assign(id=[f"patient-{person}" for person in persons], w=rng.uniform(500, 3000, len(frame)))
            frame.assign(y=frame["y"] + 3 * level).to_csv(self.file(site), index=False)

    def file(self, site):
        return self.folder / f"{site}.csv"

    def ledger(self, site):
        return LastingLedger(self.folder / f"{site}.ledger")

    def charges(self):
        return [len(self.ledger(site).read().runs) if self.ledger(site).path.exists() else 0 for site in self.sites]

    def fit(self, *, sites=None, timeout=30, retries=2, record=None, random_state=1, mask=True, **settings):
        estimator = PrivateQuantileRegressor(random_state=random_state, **settings)
        strategy = DPQRStrategy(
            estimator, sites=sites or self.sites, retries=retries, record=record, mask=mask, response=self.response
        )
        strategy.start(self, timeout=timeout)
        return estimator

    def saved(self, fit):
        fit.save(self.folder / "result.json")
        return (self.folder / "result.json").read_text()

    def once(self, site, number, fault):
        """Let `fault(deliver)` make the replies the first time that this site is asked in this round."""
        left = [fault]

        def meddle(*at):
            return left.pop()(at[2]) if left and at[:2] == (site, number) else [at[2]()]

        self.meddle = meddle

    def always(self, site, number, fault):
        self.meddle = lambda *at: fault(at[2]) if at[:2] == (site, number) else [at[2]()]

    def kill_server(self, number):
        """Kill the server in this round, when the sites have answered."""

        def die(deliver):
            deliver()
            raise Killed

        self.once("south", number, die)

    def get_node_ids(self):
        return list(self.online.values())

    def push_messages(self, messages):
        return [self._deliver(message) for message in messages]

    def pull_messages(self, ids):
        return [reply for name in reversed(ids) for reply in self._replies.pop(name, [])]

    def log(self, site):
        return (self.folder / site / "requests.log").read_text()

    def resend(self, site, number, terms=(), **fields):
        """Send a site its latest request of this round again, with some of it changed, and return the reply."""
        old = next(message for at, message in reversed(self.sent) if at == (site, number))
        record = {**old.content["dpqr"], **fields}
        record["terms"] = json.dumps({**json.loads(record["terms"]), **dict(terms)})
        message = Message(RecordDict({"dpqr": ConfigRecord(record)}), NODES[site], old.metadata.message_type)
        return self.app(message, self._context(site))

    def _context(self, site):
        run_config = {"response": self.response, "data": str(self.file("north")), "site-column": "", "schema": ""}
        return Context(1, NODES[site], self.configs[site], RecordDict(), run_config)

    def _deliver(self, message):
        name = message.metadata.__dict__["_message_id"] = f"message-{next(self._ids)}"
        node, number = message.metadata.dst_node_id, int(message.metadata.group_id or 1)
        number = message.metadata.message_type.partition(".")[2] or number
        site = next(site for site, its in self.online.items() if its == node)
        self.asked.append((site, number))
        self.sent.append(((site, number), message))
        replies = self.meddle(site, number, lambda: self.app(message, self._context(site)))
        self.received += [((site, number), reply) for reply in replies]
        for reply in replies:
            reply.metadata.__dict__["_src_node_id"] = node if reply.has_content() else 1
        self._replies[name] = replies
        return name
