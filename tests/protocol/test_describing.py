"""The rounds that describe columns, answered with exact counts that are said to be noisy."""

import numpy as np
import pytest

from dpqr_torch.privacy.asks import Noisy
from dpqr_torch.privacy.gate import CoordinatorGate
from dpqr_torch.privacy.ledger import Ledger
from dpqr_torch.protocol.describe.columns import closer_look, first_look
from dpqr_torch.protocol.describe.scales import Scales
from dpqr_torch.protocol.study import Budget, Study, together
from dpqr_torch.statistics import Rows

ROWS = 20_000


def described(x, sd, levels=1):
    """Return the scales after a first look, and a closer one that each of the `levels` takes in the same round."""
    columns, scales = np.arange(x.shape[1]), Scales((), x.shape[1], standardised=False)
    study = Study({"all": ROWS}, len(columns), CoordinatorGate(Ledger(1.0, 1e-6, 0.025, False)), ROWS)
    closer = together(*(closer_look(study, scales, columns, Budget(0.1)) for _ in range(levels)))
    for rounds in first_look(study, scales, columns, Budget(0.1)), closer:
        answers = [Noisy(ask.statistic.compute(Rows(x, np.zeros(ROWS))), sd) for ask in next(rounds)]
        with pytest.raises(StopIteration):
            rounds.send(answers)
    return scales


@pytest.mark.parametrize("levels", [1, 2])
def test_a_closer_look_finds_the_same_scale_however_many_levels_take_it(levels):
    rng = np.random.default_rng(0)
    scales = described(np.c_[rng.normal(700, 45, ROWS), rng.random(ROWS) < 0.01], 40, levels)
    assert (scales[0].centre, scales[0].scale, scales[1].scale) == pytest.approx((700, 45, 0.1), rel=0.15)


def test_a_rare_count_is_not_taken_for_a_dummy_because_a_rare_dummy_is_beside_it():
    x = np.zeros((ROWS, 2))
    x[:115, 0], x[-200:, 1] = 1, np.r_[np.ones(70), np.linspace(2, 60, 130)]
    assert np.isnan(described(x, 40)[1].scale)


def test_many_columns_that_have_ones_between_them_are_dummies():
    x = 1.0 * (np.arange(ROWS)[:, None] // 100 == np.arange(10))
    assert described(x, 40).of(np.arange(10), "centre") == pytest.approx(np.full(10, 0.005), rel=0.01)
