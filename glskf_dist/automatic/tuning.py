"""The constants of the automatic search, each with its unit and its reason."""

# Validation
# The share of the sample's readings that each fold hides, at the cost of one solve. A small share leaves the gaps as
# they are, and a large one gives the network hard examples.
HELD_OUT = (0.1, 0.2, 0.1, 0.2, 0.1)
ENOUGH_EXAMPLES = 160_000  # held-out readings, beyond which the network gains little
JUDGED_GAPS = 20_000  # real gaps, on which the totals of the fills are kept: a mean of so many errs by under 1%
MISFIT = 0.3  # the usual logarithm of the ratio between the variance of real errors and that of simulated ones

# Steps of the likelihood. Each solves for the gaps of the sample and of one simulated tensor.
MIXTURE_STEPS = 4  # before matrices leave their dictionaries, whose mixtures then serve as the prior
LEADING_STEPS = (4, 6, 8)  # after which the leading directions are shared out among the terms anew
RACE_STEPS = 6  # after which rival baselines are compared: two steps of free matrices show what each can do
FIRST_STEPS = 9  # the held-out error changes by under a percent after so many
TRACK_STEPS = 3  # on tracks, further steps learn how smooth each one is, which tells nothing of those in between
TRIAL_STEPS = 2  # to adapt the covariance to a CP part
LAST_STEPS = 2  # on all readings of the sample, the held-out ones too
GROUP_STEPS = 6  # for each further group of sensors, which learns its own matrices only

# Steps of CG in a solve for the gaps. The data's solve goes on from the last one, so they add up.
SERIES_GAP_STEPS = 8  # with one smooth mode, where the preconditioner solves whole outages
MIN_GAP_STEPS = 14  # on a field
MAX_GAP_STEPS = 60
STEPS_A_SPACING = 9  # for each cell between readings: too few leave streaks, which would be learned as a trait
STEP_REDUCTION = 0.02  # of the residual, at which a solve stops early: scattered gaps need only a few steps
PREDICTION_REDUCTION = 0.003
PREDICTION_FACTOR = 3  # how much longer a solve is whose answer is scored
PREDICTION_BROAD_STEPS = 10  # in such a solve on a field; the likelihood hardly depends on the broad shapes

# Priors, in pseudo-observations
SCALE_PRIOR = 5.0  # holds an index's variance to the common one
MATRIX_PRIOR = 1.0  # for each row of a matrix, holds it to its mixture
LEVEL_PRIOR = 10.0  # holds a knot of the amplitude to 1
LEADING_PRIOR = 3.0  # holds a leading direction's variance in a term to what it was

# The powers to which the ratio of a statistic to its expectation is raised. Below 1 they damp the probe's noise, and
# above 1 they hasten parameters that would creep.
AMPLITUDE_PACE = 0.35
SCALE_PACE = 0.6
MIXTURE_PACE = 1.3

LEADING_DIRECTIONS = 16  # of the coupled mode; those after them hold too little variance to matter
LEADING_WITH_CYCLES = 4  # with more, a few days cannot tell what repeats, and lost days are filled worse
LEADING_ITERATIONS = 25
NOISE_FLOOR = 1e-5  # of the standardised variance: the least that float32 can still solve with

# The CP part, which is tried on data with no calendar
RANKS = (2, 10)  # a few patterns, or a picture's worth
RHO = 1.0  # on standardised data
AMPLITUDE_KNOTS = (0.002, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 0.998)  # quantiles of the CP part

# The sample
SAMPLED_STEPS = 4032  # for each series, beyond which a covariance between series improves little
MIN_SAMPLE = 2**20  # entries, so that a few series still give the network enough examples
MAX_BLOCK_TILES = 64  # of a folded time axis, spread over the whole archive
RACED_INDICES = 80  # of the coupled mode: enough to tell which baseline suits them all
SEARCHED_INDICES = 128  # of a coupled mode that is in groups: the search proper is one task, and the rest wait

# The days that an archive must span
MIN_SEASONAL_DAYS = 21  # before its own patterns can beat those that the local part learns across sensors
SURELY_SEASONAL_DAYS = 182  # for the seasonal baseline to need no trial: the local part reaches a month at most
