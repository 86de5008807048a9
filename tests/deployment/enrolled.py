"""A study's and its sites' real folders and commands, with the signed messages handed over in one process."""

import itertools
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from flwr.app import Context, RecordDict

from dpqr_torch.cli import main
from dpqr_torch.privacy.lasting import LastingLedger
from flower_app.coordinator.fitting import Fit
from flower_app.signatures import signer
from flower_app.site.folder import Site
from flower_app.site.worker import answer

FIT = "fit --study study --response y --epsilon 2"


class Enrolled:
    """It works in the current folder. `before(site, message)` is called ahead of each delivery."""

    def __init__(self, monkeypatch, capsys):
        self.before = lambda site, message: None
        self.replies = []
        self._capsys, self._held, self._ids = capsys, {}, itertools.count()
        monkeypatch.setattr(Fit, "_wait_for", lambda *_: None)
        monkeypatch.setattr(Fit, "_grid", lambda fit, link, cards: self._connected(fit, cards))
        monkeypatch.setattr("flower_app.coordinator.handshake._APPROVAL_SECONDS", 0.01)

    def dpqr(self, command, status=0):
        """Run a command, and return all that it printed."""
        self._capsys.readouterr()
        code = main(command.split())
        printed = "".join(self._capsys.readouterr())
        assert code == status, printed
        return printed

    def enrol(self, **flags):
        """Enrol a site for each keyword, made with those flags."""
        if not Path("study").exists():
            self.dpqr("study init study --host 127.0.0.1 --port 9")
        for name, own in flags.items():
            rng = np.random.default_rng(list(name.encode()))
            frame = pd.DataFrame(rng.normal(size=(3000, 2)), columns=["a", "b"])
            frame.assign(y=2 * frame["a"] + rng.normal(size=3000)).to_csv(f"{name}.csv", index=False)
            common = f"--invitation study/invitation.toml --name {name} --data {name}.csv --total-epsilon 30"
            self.dpqr(f"site init {name} {common} {own}")
            self.dpqr(f"study add study {name}/card.toml")

    def charges(self, *names):
        return [len(LastingLedger(Path(name, "ledger.json")).read().runs) for name in names]

    def interrupt_in(self, number):
        """Press Ctrl-C once, when this round is asked."""

        def press(site, message):
            if message.metadata.group_id == str(number):
                self.before = lambda site, message: None
                raise KeyboardInterrupt

        self.before = press

    @contextmanager
    def _connected(self, fit, cards):
        self._names = {11 + index: card.name for index, card in enumerate(cards)}
        self._sign, self._config = signer(fit.study.key, 1), {"response": fit.response}
        yield self

    def get_node_ids(self):
        return list(self._names)

    def push_messages(self, messages):
        return [self._deliver(self._sign(message)) for message in messages]

    def pull_messages(self, ids):
        return [self._held.pop(name) for name in ids]

    def _deliver(self, message):
        name = message.metadata.__dict__["_message_id"] = f"message-{next(self._ids)}"
        node = message.metadata.dst_node_id
        self.before(site := self._names[node], message)
        self._held[name] = answer(Site(Path(site)), message, Context(1, node, {}, RecordDict(), self._config))
        self.replies.append((site, self._held[name]))
        return name
