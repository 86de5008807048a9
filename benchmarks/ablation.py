"""Switch each part of the protocol off in turn, and print the scorecard's lines that could feel it."""

import argparse
import math
import re
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
from common import print_table
from scorecard import Scorecard, shown

from dpqr_torch.protocol.fit.gram import GramPass
from dpqr_torch.protocol.study import nothing

FITS = "fit: (vietnam, 0.9, 15|meps_raw, 0.5, 15|cps, 0.9, 3)|claims"
TAILS = "intervals: (diamonds, 0.5$|vietnam)"
SCANT = "intervals: diamonds, 0.5, 5,000"
BLOCKS = "intervals: meps_raw"


def without_floors(self, fit, released, read=GramPass.read):
    return replace(read(self, fit, released), floors=())


# For each part: what to replace in dpqr_torch.protocol, with what, and the lines to run.
PARTS = {
    "line search": ("fit.newton._USEFUL_SEARCH_NOISE", 0, "claims|paper: 10,000"),
    "secant check": ("fit.updates.secant_multiple", lambda *_: 1.0, FITS),
    "damping": ("fit.updates.damped", lambda *_: 1.0, FITS),
    "filtering of steps": ("fit.updates.filtered", lambda step, noise, error: (step, noise + 1e-12), FITS),
    "anchor level": ("fit.pursuit._NEAR", 1, FITS),
    "trust in the anchor's columns": ("fit.pursuit.Pursuit._trusting", lambda self, _: self, FITS),
    "screening": ("fit.growth.ONE_CELL", 2, "odd units among"),
    "smoothing": ("fit.residuals.most_smoothing", lambda *_: 0.0, "claims"),
    "Hessian in the steps": ("schedule.STEP_HESSIAN", 1e-12, TAILS + "|claims"),
    "floors of the Gram matrix": ("fit.gram.GramPass.read", without_floors, SCANT),
    "a dummy's least variance": ("fit.gram._DUMMY_VARIANCE", 0, "100 plain dummies$|rare dummy"),
    "narrow windows for rare dummies": ("fit.curvature._MOST_WIDENING", math.inf, "intervals: vietnam"),
    "neighbours": ("inference.block._neighbours", lambda *_: nothing(np.zeros(0, int)), "sparse model"),
    "correcting long tails too": ("inference.first_step._LEANING", 2, BLOCKS),
    "allowance for clipping": ("inference.variance._COHERENCE", (1e-6, 3.4e-6), BLOCKS),
    "allowance for the nuisance": ("inference.variance._NUISANCE", 0, BLOCKS),
    "its lined-up part": ("inference.variance._LINED_UP", 0, "design: 100 sites"),
    "allowance for a reference level": ("inference.omitted._REFERENCE", 0, "100 plain dummies$"),
    "allowance for the curvature": ("inference.variance.curvature_allowance", lambda *_: 0, SCANT),
    "doubt of the Gram matrix as a Hessian": ("fit.estimate._UNEVEN", 0.001, SCANT),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--meps", type=Path, help="the MEPS extract; without it, those lines are left out")
    parser.add_argument("--only", default="", help="a regular expression for the parts to switch off")
    parser.add_argument("--effort", type=float, default=1.5, help="multiplies the scorecard's number of studies")
    arguments = parser.parse_args()
    lines = dict(Scorecard("coordinator", arguments.meps, arguments.effort).lines())
    as_shipped = cache(lambda line: shown(lines[line]()))

    def rows():
        for part, (name, replacement, pattern) in PARTS.items():
            for line in (line for line in lines if re.search(arguments.only, part) and re.search(pattern, line)):
                with mock.patch(f"dpqr_torch.protocol.{name}", replacement):
                    without = shown(lines[line]())
                yield [part, line, without, as_shipped(line)]

    print_table(["switched off", "line", "without it", "with it"], rows())


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    main()
