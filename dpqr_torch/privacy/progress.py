"""How far each run has come at a site, on its own disk, so that a restart forgets nothing."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from dpqr_torch.errors import InputError
from dpqr_torch.privacy.terms import HANDSHAKE_ROUND, Terms, digest_of
from dpqr_torch.storage import parse_stored, write_stored

OLD_COPY = "An old copy of the run's record would draw noise twice"
_KIND, _VERSION = "site-state", 2
_DROPPED = ("company", "masked")  # of version 1, which has no `fixed`
_LOCK_SECONDS = 120  # longer than its holder may wait for the ledger


@dataclass(frozen=True)
class Progress:
    """One run at one site.

    Attributes:
        digest: Of the rows with which the site joined.
        round: The last round that it was asked.
        fixed: `Terms.fixed`, as the site joined.
        payer: Marks the ledger's entry as this site's, among others that share the ledger.
        rho, spent: What the run was charged, and what the site's noisy answers have cost so far.
        shares: Whether the site shares the noise with the others.
        attempt, secret: The latest attempt, and the randomness that the site drew for its masks.
        asked: For each part of the last round, a digest of the request and the history that led to it.
        drawn: For each of those parts, a digest of its noisy words.
        sent: For each of those parts, a digest of the masked reply in the latest attempt.
    """

    digest: str
    round: int
    run: str = ""
    fixed: dict[str, str] = field(default_factory=dict)
    payer: str = ""
    rho: float = 0.0
    spent: float = 0.0
    shares: bool = False
    attempt: str = ""
    secret: str = ""
    asked: dict[str, str] = field(default_factory=dict)
    drawn: dict[str, str] = field(default_factory=dict)
    sent: dict[str, str] = field(default_factory=dict)
    closed: bool = False

    @property
    def begun(self) -> bool:
        return self.round > HANDSHAKE_ROUND or self.rho > 0

    def advanced(self, terms: Terms, request: str, rho: float = 0.0) -> Progress:
        """Move on to a request that costs `rho`. Rounds never go back, and a repeat must be the same, and is free."""
        part, asked = str(terms.part), digest_of(terms.history, request)
        if terms.round < self.round or terms.round == HANDSHAKE_ROUND:
            raise InputError(f"round {terms.round} is asked for after round {self.round}. {OLD_COPY}")
        now = self if terms.round == self.round else replace(self, round=terms.round, asked={}, drawn={}, sent={})
        if part not in now.asked:
            return replace(now, asked={**now.asked, part: asked}, spent=now.spent + rho)
        if now.asked[part] != asked:
            raise InputError(f"round {terms.round} was asked in another way before. {OLD_COPY}")
        return now

    def save(self, path: Path) -> None:
        write_stored(path, _KIND, _VERSION, asdict(self))
        if not self.drawn:
            for words in path.parent.glob(f"{path.stem}-*.words"):
                words.unlink()

    @classmethod
    def load(cls, path: Path) -> Progress:
        fields = parse_stored(path.read_bytes(), path, _KIND, _VERSION, oldest=1)
        try:
            return cls(**{name: value for name, value in fields.items() if name not in _DROPPED})
        except TypeError:
            raise InputError(f"{path} is damaged") from None


def progress_path(folder: Path, run: str, site: str) -> Path:
    """The id comes from the server, so only its hash is part of a path."""
    return folder / f"run-{digest_of(run, site)[:32]}.json"


def words_path(progress: Path, part: int) -> Path:
    """Where the noisy words of the last round are kept. `Progress.save` removes those of earlier rounds."""
    return progress.with_name(f"{progress.stem}-{part}.words")


def runs_in(folder: Path) -> dict[Path, Progress]:
    return {path: Progress.load(path) for path in sorted(folder.glob("run-*.json"))}


def give_up(folder: Path, run: str) -> None:
    """Close a run for all the sites that keep their state in `folder`, and keep nothing that came from their rows."""
    with alone_in(folder):
        for path, progress in runs_in(folder).items():
            if progress.run == run and not progress.closed:
                Progress("", progress.round, run, closed=True).save(path)


@contextmanager
def alone_in(folder: Path) -> Iterator[None]:
    """Keep other processes out. A slow one would write back what it read, and undo a round or a seal."""
    from filelock import FileLock, Timeout

    try:
        with FileLock(folder / "runs.lock", timeout=_LOCK_SECONDS, mode=0o600):
            yield
    except Timeout:
        raise InputError(f"another process keeps {folder} locked") from None
