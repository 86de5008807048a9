"""Why an interval is withheld, or a term is not estimated, in the words that users read."""

from __future__ import annotations

from dpqr_torch.protocol.describe.scales import LEAST_PRESENT, Scales
from dpqr_torch.protocol.study import Study
from dpqr_torch.statistics.rows import Indices

NO_SPREAD = "the response showed no spread"
TOO_LITTLE = "the budget or the complete rows are too few to measure its standard error"
UNEVEN_WEIGHTS = (
    "with survey weights this uneven, the budget is too small to measure its standard error. Try max_weight"
)
THIN_TAIL = "the budget or the rows are too few for a quantile this far out"
RARE = "too few rows differ from its column's commonest value"
NO_SCALE = "the budget did not find its column's scale. Name fewer targets, or give a centre and a scale in the schema"
MISSING = "its column is missing in nearly all rows"
ALIASED = "the released values cannot tell it from a mix of other columns"
NO_VARIANCE = "its column hardly varies among the complete rows, or its declared scale is far too large"
WITHIN_SITES = "its column varies too little within sites to be told from their effects"
WITHIN_LEVELS = "its column varies too little within the levels of a category to be told from their effects"
TIED = "many responses are tied at this quantile, so it has no density"
TOO_FAR = "the fit is too far from the pooled solution for one correction to be trusted"
UNADJUSTED = (
    "this budget can neither adjust for some columns nor bound what they would change: {}. "
    "Declare categories in the schema, merge rare levels, or leave columns out"
)
STRAY_ROWS = (
    "a cluster of far values in {} would decide the pooled fit, and this fit gives them almost no weight. "
    "Declare them as missing codes, or give bounds, in the schema"
)
FAR_ROWS = (
    "it depends on a few rows that lie far out in {!r}, and this budget cannot give them their full weight. "
    "Give that column a transform, bounds or missing codes in the schema"
)


def too_little(study: Study) -> str:
    uneven = study.counting.usual_weight is not None and study.mass < 0.7 * study.units
    return UNEVEN_WEIGHTS if uneven else TOO_LITTLE


def unusable(scales: Scales, columns: Indices) -> str:
    """Say why these columns could not enter a fit."""
    if scales.of(columns, "present").min() <= LEAST_PRESENT:
        return MISSING
    if scales.of(columns, "zeros").max() == 1:
        return RARE
    return NO_VARIANCE if scales.of(columns, "values").min() == 1 else NO_SCALE
