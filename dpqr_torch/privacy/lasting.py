"""A budget that lasts across runs: a file with a total, and the cost of every run under it.

Runs compose in zCDP. Their costs may be chosen adaptively, because the total is fixed first.
All runs of a ledger protect the same unit. A guarantee for rows and one for persons do not add up to
either: the first publishes the count of rows, and the second that of persons.
"""

from __future__ import annotations

import math
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from dpqr_torch.errors import InputError
from dpqr_torch.privacy.accounting import epsilon_for, rho_for
from dpqr_torch.privacy.ledger import Ledger
from dpqr_torch.schema import layout_of
from dpqr_torch.settings import check_number
from dpqr_torch.sites import folded
from dpqr_torch.storage import parse_stored, write_stored

DEFAULT_DELTA = 1e-6
_KIND, _VERSION = "ledger", 2  # version 1 has no units, and all its runs were for rows
_LOCK_SECONDS = 60


def new_run_id() -> str:
    return secrets.token_hex(16)


def person_column(schema: str | None) -> str | None:
    return layout_of(schema).rules.person.column


def unit_name(unit: str, column: str | None) -> str:
    """Name what a run protects. Two person columns, such as patient and household, make different units."""
    return f"{unit} by {folded(column)!r}" if unit == "person" and column else unit


@dataclass(frozen=True)
class Cost:
    """The whole guarantee of one run for each `unit`, whatever part of it the run comes to use."""

    epsilon: float
    delta: float
    rho: float
    unit: str = "row"

    @classmethod
    def of(cls, ledger: Ledger, schema: str | None = None) -> Cost:
        return cls(ledger.epsilon, ledger.delta, ledger.rho, unit_name(ledger.unit, person_column(schema)))

    def check_within(self, rho_left: float, budget: str) -> None:
        if not 0 < self.rho <= rho_left:
            most = epsilon_left(rho_left, self.delta)
            raise InputError(
                f"a run with epsilon = {self.epsilon:g} would pass {budget}, "
                f"which has room for epsilon = {most:g} at delta = {self.delta:.3g}"
            )


@dataclass(frozen=True, kw_only=True)
class Charge(Cost):
    """`payer` tells apart the sites that share a ledger, so that one's payment never covers another's answers."""

    time: str
    payer: str = ""


@dataclass
class Account:
    """The total (`epsilon`, `delta`), and the charges by the id of their run."""

    epsilon: float
    delta: float
    runs: dict[str, Charge] = field(default_factory=dict)

    @property
    def rho(self) -> float:
        return rho_for(self.epsilon, self.delta)

    @property
    def unit(self) -> str | None:
        """What the total protects. The first run settles that."""
        return next((charge.unit for charge in self.runs.values()), None)

    def check_unit(self, unit: str) -> None:
        if self.unit not in (None, unit):
            raise InputError(
                f"the ledger's total is for each {self.unit}, and an epsilon for each {unit} cannot be added to it. "
                "Keep to that unit, or give the other a ledger of its own"
            )

    def rho_spent(self, without: str | None = None) -> float:
        return math.fsum(charge.rho for run, charge in self.runs.items() if run != without)

    def rho_left(self, without: str | None = None) -> float:
        return max(0.0, self.rho - self.rho_spent(without))


def epsilon_left(rho: float, delta: float) -> float:
    """Return the epsilon of one run that `rho` pays for, rounded down."""
    return math.floor(epsilon_for(rho, delta) * 1000) / 1000


class LastingLedger:
    """The file of an `Account`. A new file needs the total, and an old one keeps the total that it has."""

    def __init__(self, path: Path, epsilon: float | None = None, delta: float | None = None) -> None:
        self.path = path.resolve()  # every link to the file must share one lock
        self._epsilon = None if epsilon is None else check_number("total-epsilon", epsilon)
        self._delta = None if delta is None else check_number("total-delta", delta, below=1)

    def read(self) -> Account:
        try:
            fields = parse_stored(self.path.read_bytes(), self.path, _KIND, _VERSION, oldest=1)
        except FileNotFoundError:
            if self._epsilon is None:
                raise InputError(f"there is no ledger {self.path}, and a new one needs total-epsilon") from None
            return Account(self._epsilon, self._delta or DEFAULT_DELTA)
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}") from None
        try:
            account = Account(check_number("epsilon", fields["epsilon"]), check_number("delta", fields["delta"], 1))
            for run, charge in fields["runs"].items():
                costs = {name: check_number(name, charge[name]) for name in ("epsilon", "delta", "rho")}
                unit, payer = str(charge.get("unit", "row")), str(charge.get("payer", ""))
                account.runs[run] = Charge(**costs, unit=unit, time=str(charge["time"]), payer=payer)
        except (AttributeError, KeyError, TypeError, ValueError):
            raise InputError(f"the ledger {self.path} is damaged") from None
        if self._epsilon not in (None, account.epsilon) or self._delta not in (None, account.delta):
            raise InputError(
                f"the total of {self.path} is epsilon = {account.epsilon:g}, delta = {account.delta:g}, "
                "and a total cannot be changed"
            )
        return account

    def open(self) -> Account:
        """Return the account, after making its file if there is none."""
        self._check_one_name()
        if not self.path.exists():
            with self._changing():
                pass
        return self.read()

    def charge(self, run: str, cost: Cost, payer: str = "") -> None:
        """Enter a run, or refuse it. A run that this payer has entered already pays nothing more."""
        paid = self.read().runs.get(run)
        if paid is not None and (paid.rho, paid.unit, paid.payer) == (cost.rho, cost.unit, payer):
            return
        with self._changing() as account:
            account.check_unit(cost.unit)
            if (paid := account.runs.get(run)) is not None and (paid.rho, paid.payer) != (cost.rho, payer):
                raise InputError(f"this run is in {self.path} with another cost, or for another site")
            cost.check_within(account.rho_left(without=run), f"the total of {self.path}")
            now = datetime.now(UTC).isoformat(timespec="seconds")
            account.runs[run] = Charge(**asdict(cost), time=now, payer=payer)

    def refund(self, run: str, payer: str = "") -> bool:
        """Take out a run that has released nothing. Say whether this payer had entered it."""
        with self._changing() as account:
            if entered := run in account.runs and account.runs[run].payer == payer:
                del account.runs[run]
        return entered

    def _check_one_name(self) -> None:
        """A change replaces the file under one name, so each hard link would go on as a ledger of its own."""
        if self.path.is_file() and self.path.stat().st_nlink > 1:
            raise InputError(
                f"the ledger {self.path} has another hard link, and each would accept the whole budget. "
                "Remove the other name, or make it a symbolic link"
            )

    @contextmanager
    def _changing(self) -> Iterator[Account]:
        from filelock import FileLock, Timeout

        if not self.path.parent.is_dir():  # a disk that is not mounted must not start a fresh ledger
            raise InputError(f"cannot write {self.path}: its folder does not exist")
        try:
            with FileLock(f"{self.path}.lock", timeout=_LOCK_SECONDS):
                self._check_one_name()
                account = self.read()
                yield account
                write_stored(self.path, _KIND, _VERSION, asdict(account), indent=1)
        except Timeout:
            raise InputError(f"another process keeps {self.path} locked") from None
        except OSError as error:
            raise InputError(f"cannot write {self.path}: {error.strerror}") from None
