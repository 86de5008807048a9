"""What the stages of one run share: the study, the plan, the released scales, and the budget that is left."""

from __future__ import annotations

from dataclasses import dataclass, replace

from dpqr_torch.protocol.describe.scales import Scales
from dpqr_torch.protocol.fit.aliases import Aliases
from dpqr_torch.protocol.fit.solver import Solver
from dpqr_torch.protocol.fit.thresholding import Sparsity
from dpqr_torch.protocol.plan import Plan, make_plan
from dpqr_torch.protocol.study import Budget, Study


@dataclass(frozen=True)
class Run:
    study: Study
    plan: Plan
    scales: Scales
    sparsity: Sparsity
    aliases: Aliases
    budget: Budget

    @classmethod
    def begin(cls, study: Study, plan: Plan, scales: Scales) -> Run:
        sparsity = Sparsity(plan.settings.max_nonzero, study.columns, plan.layout.kept, plan.layout.curves)
        set_apart = plan.iterations.printed_share if plan.iterations else 0.0
        return cls(study, plan, scales, sparsity, Aliases(), Budget(1 - set_apart))

    @property
    def levels(self) -> tuple[float, ...]:
        return self.plan.settings.levels

    @property
    def solver(self) -> Solver:
        strays = self.scales.of(self.scales.with_strays, "strays").max(initial=0)
        return Solver(self.sparsity, self.aliases, strays=float(strays) if self.study.gate.ledger.private else 0.0)

    def open(self, stage: str) -> Budget:
        """Return a stage's budget. What it does not take stays for the later stages."""
        return self.budget.at_most(self.plan.schedule.fraction(stage))

    def replanned(self, study: Study) -> Run:
        """Plan again, for what the releases have shown of the rows."""
        plan = make_plan(study, self.plan.settings, self.plan.roster, self.scales)
        return replace(self, study=study, plan=plan)
