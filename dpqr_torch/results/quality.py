"""How good a fit is, as far as private releases tell."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Quality:
    """One level's fit beside the best constant.

    Attributes:
        gain: The share of the constant's check loss that the fit would save on new rows.
        gain_error: Its standard error, from sampling and privacy noise.
        share_below: The share of responses at or below the fit, which should be near the level.
        shrunk: The fit did not clearly beat the constant, and was moved towards it.
    """

    gain: float
    gain_error: float
    share_below: float
    shrunk: bool = False

    @property
    def beats_a_constant(self) -> bool:
        return not self.shrunk and self.gain > self.gain_error
