"""Every share of the budget, in one table.

Each is a fraction of what its heading names, taken in the order given, and the last step of each
part gets what is left. "At most" marks a step that buys the resolution it needs and no more.
"""

# fmt: off
# Of the whole run.
WEIGHTS = 0.05          # at most: the bound on survey weights, and what the rows count for
RESPONSE = 0.07         # at most: the response's median and spread
RESPONSE_ALONE = 0.45   # the same, when no column can enter
SCREENING = 0.03        # at most: which columns are mostly missing, or crowd into one cell of the grid
SCALING = 0.16          # at most: the centres and scales of columns that enter without selection
CONSTANT = 0.04         # at most: the best constant, which each level must beat
QUALITY = 0.03          # at most: how much better than that constant the fit is
FIRST_LEVELS = 0.10     # at most: the sites' first levels
SITE_SIZES = 0.01       # and what their rows count for
PAPER_START = 0.5       # with method="paper", all that comes before Algorithm 2
PAPER_GIVEN_START = 0.1 # the same, when its start and the scales are given
PAPER_INFERENCE = 0.55  # and its inference, which comes off first

# Of what is left for describing columns, or for screening them. Each is at most.
MEDIANS = 1 / 3
TIES_AND_GAPS = 1 / 4
SPREADS = 1 / 2
TAILS = 1 / 3
LOOK = 1 / 3            # each look for the rare values of tied columns
SURE_PICKS = 1 / 3      # of the most for medians or spreads: what may go to making them sure
SCREENING_BATCH = 0.4   # picking a batch of columns, and measuring it

# Of the weights' share.
WEIGHT_TOTAL = 1 / 8    # at most: each total
WEIGHT_BOUND = 0.6      # the bound, and of that:
WEIGHT_QUANTILES = 0.1, 0.2  # the median and the top tenth

# Of the sparse fit.
MEDIAN = 0.5            # the median's fit, from which tail levels start
SHIFT = 0.12            # at most: moving the intercept to a tail level
LAST_SHIFT = 0.7        # at most: and on to a level that is too far out for slopes of its own
GROWING = 0.82, 0.68    # the stages that select, at a scant power and a good one; half of this from the median's fit on

# Of one stage.
SELECTING = 0.48        # picking columns, and of that:
BALANCE = 0.10          #   the share of rows below the fit, for each pick
PICKED_SCORES = 0.16    #   the picks' own scores
DESCRIBING = 0.42       # at most: the picks' centres and scales
CHECK = 0.07            # at most: the size of the step before, and the density where it ended
GRAM = 0.20             # of what those leave

# Of a run of Newton steps.
GRAM_NEW = 0.30         # the Gram matrix of columns that have had no step
GRAM_KNOWN = 0.12       # that of columns that have
HESSIAN = 0.15          # if that resolves it
CARRY_HESSIAN = 0.25    # the same before inference, where the directions start from it
SITE_LEVELS = 0.20      # with site effects
SITE_CENTRES = 0.12
LAST_CHECK = 0.02       # at most: the size of the last step

# Of one Newton step.
SEARCH = 0.07           # at most: the size of the step before
WINDOW = 0.12           # at most: the residuals' density
CHECK_SEARCH = 0.5      # at most: the size, of a check that takes no step

# Of inference. Pairs are for a block of few columns, and of as many as the budget allows.
SPARSE_FIT = 0.27       # the sparse fit, when the block cannot be every column
TARGET_SCALES = 0.08, 0.45  # at most: the targets' centres and scales
NEIGHBOURS = 0.07       # their neighbours, and of that:
NEIGHBOUR_SCALES = 0.3  #   the neighbours' centres and scales
WIDE = 0.82             # the targets that do not fit in the block
WHITENING = 0.06, 0.30  # the block's Gram matrix
CARRY = 0.16, 0.25      # the steps to the solution on the block
ROUGH_MEDIAN = 0.30     # of what those leave: a sparse start for the steps, if the block is crowded
BLOCK_CENTRES = 0.10    # with site effects, the sites' centres
CENTRE_PASSES = 1 / 3, 2 / 3  # of that, in two passes
BLOCK_LEVELS = 0.30     # at most: for each level, their intercepts once more

# Of one level's inference on the block.
PRECISION = 0.12        # the Hessian, if that resolves it and the targets are few
LEAD_PRECISION = 0.45   # the lead site's, with method="paper"
TIES = 0.015
OMISSION = 0.03         # the effects outside the block
REACH = 0.09            # how far the rows lie
BOOTSTRAP = 0.08        # if that resolves it
APPROACH = 0.22         # the first of the two last steps, and of that:
APPROACH_CURVATURE = 0.3
CURVATURE = 0.15        # of what those leave
VARIANCE = 0.06

# Of one level's wide targets.
WIDE_ADJUSTMENT = 0.17  # their regression on the block
WIDE_LENGTHS = 0.01
WIDE_CURVATURE = 0.12   # of what those leave
WIDE_VARIANCE = 0.03

# Of the quality check. The share of responses below the fit gets the rest.
LOSS_SAVED = 0.55
LOSS = 0.15
WILD_ROWS = 0.15
# fmt: on
