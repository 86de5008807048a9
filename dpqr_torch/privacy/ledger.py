"""The list of releases, and the total that they may not pass."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from dpqr_torch.errors import RunError


@dataclass(frozen=True)
class Release:
    """One use of a mechanism: `count` draws, picks or values at this sensitivity and noise scale.

    `rho` is its zCDP cost. Sensitivity and scale refer to the sum over rows, not the mean.
    """

    round: int
    purpose: str
    statistic: str
    mechanism: str
    sensitivity: float
    scale: float
    count: int
    rho: float


@dataclass
class Ledger:
    """The guarantee of a run, (`epsilon`, `delta`) or `rho`-zCDP, and every release made under it.

    The guarantee is always the total that was fixed before the run. Costs are chosen along the
    way, so the smaller sum that a run happens to spend would not be a valid guarantee.
    `secure` is false when the noise came from a seed, or when there was none. `unit` is what the
    guarantee protects: a "row", or all the rows of a "person". `noise` says who added it: the
    "coordinator", which then saw exact sums, or the "sites".
    """

    epsilon: float
    delta: float
    rho: float
    secure: bool
    releases: list[Release] = field(default_factory=list)
    unit: str = "row"
    noise: str = "coordinator"

    @property
    def private(self) -> bool:
        return math.isfinite(self.epsilon)

    @property
    def rho_spent(self) -> float:
        return math.fsum(release.rho for release in self.releases)

    def charge(self, release: Release) -> None:
        if not (release.rho >= 0 and self.rho_spent + release.rho <= self.rho):
            raise RunError(f"the release {release.purpose!r} would pass the privacy budget")
        self.releases.append(release)

    def __str__(self) -> str:
        if not self.private:
            return "NOT PRIVATE: epsilon is infinite, so no noise was added."
        noise = "Secure noise." if self.secure else "NOT SECURE: the noise came from a seed."
        return (
            f"Privacy spent: epsilon = {self.epsilon:.6g}, delta = {self.delta:.3g} for each {self.unit} "
            f"({self.rho:.3g}-zCDP, {len(self.releases)} releases). {noise}"
        )
