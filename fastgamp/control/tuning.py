"""The constants that steer a run, each with its reason. Those of the caches are the storages'."""

# When to stop
DOUBLE_TOL, SINGLE_TOL = 1e-6, 1e-5  # the second is some hundred roundings of a float32 product
ROUNDING_ERRORS = 8  # a change within this many is no change, or an exact fit would never end
AT_ROUNDING = 1e3  # this close to it no measure can help, so waiting is no sign of trouble
BLOW_UP = 1e10  # growth of x that no transient reaches, though far short of overflow
STUCK_STEPS, STUCK_GAIN = 125, 0.7  # at this pace 1e-6 would take over twice the default max_iter
FALLING_STEP = 0.25  # a step that lowers the residual counts less, so steady progress may be slow
MAX_RESTARTS = 5  # each halves theta; at 1/32 a run that held would be too slow to matter

# Which method
SLOW_STEPS, SLOW_GAIN = 25, 0.2  # at this pace 1e-6 takes 200 steps, and a fall-back far fewer
UNEVEN_THETA = 0.8  # more damping than this shows an uneven spectrum, which VAMP mends
SHORT_ROW = 64  # with fewer entries than this, GAMP's variances are a fifth or more too large
STEPS_BEFORE_BP = 50  # on long rows even slow GAMP gains as much a step as BP, until about here
STEPS_BEFORE_EP = 200  # which cost about as much as a few of its own
EP_WORK, LAST_EP_WORK = 1e9, 2e10  # m n min(m, n): a step of a tenth of a second, and of seconds
HOPELESS_THETA = 0.3  # and with more than this, GAMP loses to coordinate descent
TRUSTED_PULL, MAX_STRICTNESS = 3e3, 1e6  # the first keeps a lasso's imbalance below 1% of its rate
FEW_ENTRIES = 1_000_000  # with fewer, a sweep costs less than the Python around it
SHORT_SIDE = 100  # with fewer rows or columns, a factorisation costs next to nothing
CONSTANT = 1e-4  # a column whose variance is this share of its mean square serves as an intercept
MAX_STIFFNESS = 1e4  # GAMP's residuals must fall this much further, to bound a ridge's error
COPY_BUDGET = 25_000_000  # the entries that may be copied unasked: 200 MB
TABLE_BUDGET = 100_000_000  # the same for a table, of which a dense float64 one is not copied
MAX_SHORTER_SIDE = 3000  # an unasked factorisation costs its cube, which here is seconds
HANDOVER_RESIDUAL = 0.01  # an iterate further than this from a fixed point is no better a start

# The best iterate
SLACK = 2.0  # residuals are noisy, and of two similar ones the later has had longer to settle
BEATS_START = 0.1  # a residual that no run has while it blows up
KEEP_EVERY = 10  # copying at every step would slow a very sparse problem

# Checkpoints
COPYING_SHARE = 0.03  # of a run's time, for the copies that Ctrl-C writes; it loses 33 copies' time

# Automatic damping, which holds theta_s theta_x |N|^2 at a budget
NORM_BUDGET = 2.0  # Theorem 3 proves 1; Gaussian models bear 1 to 4, and 2 if the noise is low
UNSTABLE_NORM = 8.0  # twice the most that any Gaussian problem bears undamped
NORM_MEMORY = 0.97  # an unstable direction hides once it is damped, so its norm must fade slowly
THETA_RISE = 1.2  # the norm is measured a step late, so theta must not leap
DAMPING_GAIN = 0.9  # a smaller fall than this cannot be told from a cycle's wobble
UNDAMPED_PATIENCE = 4  # steps without progress; an easy problem's first few may make none
BRAKE_PATIENCE = 2  # the same once damped, in undamped steps: the period of a cycle
BENIGN = 0.03  # the weight of waiting in entries that don't amplify, which settle by themselves
RELEASE, MIN_BRAKE = 1.02, 1 / 32  # the brake eases slowly, lest the cycle return; x must move

# Expectation and belief propagation
EP_THETA = 0.8  # undamped, a site that amplifies sets off a cycle
STRAIGHT = 0.8  # the cosine between two steps that are a drift, and no part of a cycle
THROTTLE_PATIENCE, THROTTLE_FALL = 5, 0.6  # turns without progress, and what they cost
THROTTLE_RISE, MIN_THROTTLE = 1.1, 0.05  # slowly, lest the cycle return; x must move
SPREAD_BRAKE = 0.4  # a few such cuts hold the spreads still, and then the means settle
MAX_TAKEN_UP = 0.9  # of a site, for the sake of those that are cut; all would leave no site
BLUR = 0.1  # of a squared step; less is not safe in raw units, and more keeps a run from settling
LEAST_SLOPE = 1e-80  # of the largest, which keeps a site's spread finite
# A site's least share of its line's total spread. The cavity loses as many digits, and a model that
# is not convex passes that error on to the means. BP's cavities need no such subtraction.
SITE_MARGIN, CONVEX_MARGIN, BP_MARGIN = 1e-3, 1e-8, 1e-12
MAX_SPREAD = 1e100  # stands for that of a fixed entry or a masked row; its square is finite
LONG_MARGIN, SHORT_MARGIN = 1e-6, 1e-15  # the same in a last factorisation, on either side of A
HARMLESS_MARGIN, MARGIN_TRIALS = 1e-3, 3  # a variance's error from it; each trial gains 6 digits
RESOLVED = 1e-10  # a precision below this share of its column's diagonal may be rounding error
WIDE_RESOLVED = 1e-14  # and on a wide A, a site below this swamps the other columns
MAX_EP_ENTRIES = 250_000_000  # a step holds several dense copies, of 2 GB each
INNER_GAIN = 0.01  # of conjugate gradients in one step, which starts from the last step's answer
WRITTEN_OUT = 500  # a Gram matrix this small takes fewer products than probing its spectrum
PROBED_ENTRIES = 8192  # a trace's error is about the root of 2 over this
LANCZOS_STEPS, LEAST_RIDGE = 500, 1e-5  # the spectrum is resolved for a signal 50 dB over its noise
BATCH_SHARE, MAX_BATCH = 0.25, 32_768  # entries for each row; and in all, to stay in the cache
MIN_BATCH_CHUNK = 2000  # entries that repay a thread's start
LONG_COLUMN = 20  # with as many entries, a message differs from x by under a quarter deviation
DRIFT = 1e-8  # noise this far below a row's first doubt would feel its running sum's rounding

# When an answer is poor
GOOD_MISFIT, MISFIT_DEVIATIONS = 1.25, 5.0  # the approximations' own excess, and then chance's
GROSS_MISFIT = 100.0  # more than convex models that merely suit the data poorly are apt to give

# Newton's method
NEWTON_GAIN = 0.1  # of the imbalance on one model; more would mostly fit the model's own error
STRETCH, MARGIN = 0.3, 0.7  # a step may go this much further to be the last, and aims below tol
LONGEST_STEP = 4.0  # far from the optimum, a logistic loss has much less curvature than at 0
EXACT_GAIN = 0.01  # where the model has no error, or its Hessian is dear to make and cheap to use
MAX_PASSES = 1000  # of conjugate gradients on one model; a line search follows
HEAVY = 10.0  # a column's curvature over its ridge, above which scaling it pays on real matrices
FLAT_ENOUGH, OVERSHOOT = 0.1, 0.01  # a line search's last slope, down or up, over its first
MAX_LINE_TRIALS = 30  # each cuts the bracket by a tenth at least, and most by far more
MAX_SLOPES = 256  # that compare two objectives; a difference which these miss is a tie
STALLED = 100.0  # roundings, within which moves that have stopped shrinking are noise
AT_REST, FAR = 1e-8, 1e6  # shares of a move: one that a row may resist, and one that is endless

# Kinks in the prior
MIN_NEWCOMERS = 50  # a working set may double, and from nothing it needs a start
ROUNDS = (
    20,
    40,
    80,
    160,
    320,
    640,
)  # passes of descent before a face is solved; most models need few
GRAM_ROUNDS = 30  # each has a factorisation, which leaves only the kinks to be found
MAX_FACES = 10  # in a row, each smaller than the last; then descent may free entries again
BLOCKED, FACE_DAMPING = 0.1, 1e-8  # a step across a face shorter than this is damped, from this on
FACE_RISE, FACE_FALL = 10.0, 0.3  # that damping, as steps are blocked or not
NORM_RISE, NORM_FALL = 1.5, 0.98  # a gradient step that was too long is wasted, so it grows slowly

# Paths of penalties
GAP_MARGIN = 0.3  # a gap falls about as the subgradient does, and a step aims this far below tol
SINGLE_GAP = 0.01  # of tol, for a fit whose coefficients are read, and not only its score
FOLD_ENTRIES = 400_000  # of a table, from which its folds gain from threads
NEARLY_ACTIVE = 0.9  # a column's pull over the penalty, from which a step may well bring it in

# Envelopes
GROWTH = 6.0  # a narrower one gains more, but starts Newton's method further from its answer
EASY_NEWTON_STEPS, MAX_NEWTON_STEPS = 10, 25  # past the first, widen the next
NEWTON_ACCURACY = 1e-6  # the squared error of each minimisation, over that of the multipliers' move
FIRST_DAMPING, DAMPING_FALL = 0.01, 4.0  # the curvature off the kinks, over that on them
MISS_MARGIN = 1e3  # z within tol over this is near enough, though degenerate multipliers drift
OVERWHELMING = 1e20  # the rows' squared pull over the prior's, at which that no longer counts
INCONSISTENT = 1e-4  # a relative miss of z that is left even then is no rounding error
STIFF, STIFF_WITH_KINKS = 1e10, 1e4  # signal over noise, beyond which a wide problem needs one

# What linear algebra costs, in entries of a sparse sweep
DENSE_ENTRY, BLAS_WORK, CHOLESKY_WORK = 0.3, 0.02, 0.03  # for m n, m n^2 and n^3
PASS_WORK = 50_000  # the Python around a pass
TABLE_ENTRY = 5  # multiply-adds of a tiled kernel, in the time of an entry that is read by columns
THREAD_WORK = 75_000  # the least that is worth a thread
HIDDEN_ENTRIES = 10  # for each row and column of a matrix whose entries are not at hand
LEAST_EFFORT, FISTA_EFFORT = 20, 200  # passes that iterating takes even on an easy model

# When a run's own variances are in doubt
SETTLED = 0.01  # a run that has not converged, but is within this residual, is near enough
MAX_CROWDING, MAX_ECHO = 0.15, 0.25  # a deviation is then about a tenth too small, or too large
CROWDING_DEVIATIONS = 5.0
UNEVEN_NORMS = 4.0  # over the root of a column's length; normal entries give 1.4 to 1.7
CROWDING_ENTRIES, MAX_CROWDING_PROBES = 4000, 16  # of all the probes of a closer look
MATTERS = 0.1  # an entry's mean square, over what the data could resolve
TWINS, TWIN_OVERLAP = 0.6, 4.0  # a correlation, and the count of rows that it must rest on
TWIN_ROWS, MAX_SUSPECTS = 128, 50  # so many rows give that correlation by chance once in 1e13
TWIN_DENSE_WORK, TWIN_SPARSE_WORK = 16, 1  # for each entry of A, which costs a few sweeps
TWIN_LEAST_ENTRIES = 4e6  # a smaller A gets the work of this many
COLLINEAR_STEPS = 20, 200  # the least and the most of a search, which keeps a vector for each
UNDERSTATED = 1.5  # a variance over the claimed one, at which a deviation is a fifth too small

# Gaussian posteriors
OTHER_MATRIX = 0.1  # of z's energy: no converged A x misses it by as much
POSTERIOR_TOL, POSTERIOR_STEPS = 1e-4, 300  # of a further solve, from which the rounds go on
SLIGHT_WORK, DIRECT_WORK = 1e7, 1e11  # multiply-adds, which take milliseconds, and seconds
MAX_ROUNDS, ROUND_TOL = 10, 0.03  # of matching sites; the second is in standard deviations
PROBES = 96  # a standard deviation's error is at most 1 / sqrt(2 PROBES), or 7%
MAX_HEAVY, DENSE_HEAVY = 500, 0.05  # columns; and the share of a dense A that their rows may take
LEAST_ACCURACY, MAX_PROBE_STEPS = 10_000, 3000  # a solution's energy over its error's
LEAST_PRIOR_SHARE = 1e-5  # of its diagonal, which a flat entry is taken to keep given the others

# Sampling, whose work is counted in entries of A for each chain
CHAINS, WARM_UP = 4, 0.4  # the second is over the first stage that counts
VISIT_WORK = 40  # of weighing an entry's pieces
LEAST_SAMPLING, MOST_SAMPLING = 5e7, 1e9  # of a stage: a tenth of a second, and some seconds
LEAST_SWEEPS, DRAWS, DRAW_ENTRIES = 250, 2000, 5e6  # draws are kept by each chain; 60 MB in all
CALL_WORK, PATH_ENTRIES = 20_000_000, 100_000  # between two chances to be interrupted
AGREED, DISAGREED = 0.02, 0.17  # variance between halves of chains: an error of 0.05 sd; R-hat 1.1
RARE = 0.05  # an inclusion probability below which disagreement counts for less
SITE_SHIFT = 0.1  # in standard deviations, which the draws of a warm-up can just resolve
LEAST_NOISE = 1e-10  # of z's power; with less, a column's evidence would be rounding error
HELD, PARTNER, MAX_PARTNERS = 4.0, 0.3, 16  # a squared z-score, and a correlation, for a pair
PAIR_WORK, PAIR_STRIDE = 200, 4  # in sweeps, to find them; each is tried once in so many sweeps
MAX_COLLAPSED, COLLAPSED_WORK = 5000, 4e6  # columns, for 200 MB; a sweep of milliseconds
SWAPS, LOST = 2, 10.0  # in a sweep; the nats by which an entry may sway a chain's evidence
TRUSTED_LEVERAGE, FEW_ROWS = 0.7, 0.02  # above it, the draws' noise is tripled in leaving a row out

# Credible sets
LEAST_LEAD = 0.01  # the inclusion probability of a set's first member
PURE, CORE = 0.5, 0.7  # a correlation with it, as susieR has; the share that such members must hold
MAX_OUTSIDERS, MAX_CANDIDATES = 20, 1000  # other members; and all the columns that are considered
BEYOND_CHANCE = 3.0  # deviations of the correlation of unrelated columns

# Variances at an optimum
MAX_VARIANCE_STEPS, VARIANCE_TOL = 100, 1e-6  # they converge linearly, and are only estimates
MAX_VARIANCE_GROWTH = 1e6  # with as many free entries as rows, they have no fixed point

# Learning
MAX_STEP = 1.5  # of any coordinate in one iteration, since early evidence is poor
MAX_OFFSET = 80.0  # keeps the values clear of overflow
TETHER = 1.0  # nats a unit in the tails of a weak hyperprior, which decides what the data cannot
GAIN_FALL, GAIN_RISE, MIN_GAIN = 0.4, 1.1, 0.05  # a step that reverses the last has overshot
QUIET_OFFSET, QUIET_STEPS = -7.0, 15  # noise at 40 dB, held until the prior has adapted to it
MAX_LEVERAGE = 0.9  # the rows' mean, above which a fit could be one of noise

# Starts
NORM_PROBES = 32  # products for an operator's Frobenius norm, which only sets the stepsizes
SPECTRAL_STEPS = 100  # power steps; the gap is narrow where measurements are few
SPECTRAL_TRUST = 0.5  # the share of x's power that their answer is taken to explain

# Linear models with nothing to tune, whose columns and response are standardised
FLAT = 1e-10  # the precision that stands for none, and ends a run on classes that are separated
MAX_FACTORED = 800  # unknowns, for which a factorisation takes milliseconds and a few MB
MAX_WHITENED, COLLINEAR = 100, 1e-3  # columns; and the least eigenvalue of their correlations
VERY_WIDE, FULL_COLUMN = 10.0, 0.4  # columns a row; a variance over a size^2, 0.64 if normal
BY_CHANCE, ONE_UNIT = 1.8, 0.8  # quartiles' distances in log size; the first is over sqrt(rows)
CERTAIN = 5.0  # deviations from 0, at which a coefficient is surely needed
CLEAR_LEAD = 1.0  # nats, by which leave-one-out must favour a prior over the usual one
ROUGH_MODE, GOOD_MODE, FINE_MODE = 1e-5, 1e-8, 1e-11  # Newton's decrement over the objective
MAX_MODE_STEPS = 60  # separated classes take about 30
MAX_LOG_STEP, LEAST_SECANT = 3.0, 0.1  # of a log variance; the second bounds the acceleration
MAX_LOG_SIGNAL = 30.0  # of the signal over the noise, beyond which the noise is rounding
LEAST_NOISE_VAR = 1e-26  # and about there its variance ends

# Their Gaussian prior
# Steps of 1 in the log variances, while leave-one-out improves. Probed leverages are too even,
# which flatters a large variance where classes are separated.
EXACT_WALK, ROUGH_WALK, WALK_LEAP = 12, 2, 3
WALK_PRIOR = 0.35  # the hyperprior's weight in them, against the optimism of one Newton step
SLIGHT_LEVERAGE = 0.01  # the rows' mean, below which the prior hardly matters to a prediction
TRACE_PROBES, TRACE_ENTRIES = 4, 10_000  # or fewer, whose count times the rank is the second
TRACE_ERROR = 1e-4  # each one's squared residual, over the trace

# Their spike-and-slab chain
SLAB_SWEEPS, SLAB_THINNING = 140, 2  # that count; the mean keeps a tenth of the variance
SLAB_STAGE, SLAB_STAGES, SLAB_FALL = 20, 20, 0.7  # the warm-up goes on while the noise falls so
SLAB_RUNS, SLAB_COLLAPSE = 3, 0.5  # they are repeated if the noise ends so far below its mean
ROWS_AN_EFFECT = 10.0  # at its start
SLAB_GRID = 1 / 64  # of the logarithms of its prior's odds and variance
LEAST_TRIED, TRIES = 0.15, 3.0  # the share of the zeros that a sweep tries; and that over the rate
SITE_SWEEPS, SITE_MEMORY = 4, 0.9  # between two quadratics; and of the slopes, in one sweep
SLAB_SPREAD = 1.1  # the posterior's variance of z, over that along a short chain
SLAB_LEVERAGE = 0.98  # the most that is believed of the rows' mean
MAX_SWING = 2.0  # of z in one sweep, over which a quadratic holds

# Their calibration, uncertainty and weights
SLOPE_SPREAD, SHIFT_SPREAD = 0.5, 0.3  # Platt's priors: of a logarithm, and over the base rate
PLATT_STEPS = 10  # and halvings of each
STACKING_GRID, DECISIVE = 21, 10.0  # shares of a mixture; and nats, by which one model takes all
DISPERSION_TOL, MAX_DISPERSIONS = 0.1, 4  # of its logarithm; and the fits that may find it
MAX_TURNS = 30  # of each class, under a prior that is given
SPREAD_STEPS = 50  # of the solve from which a posterior goes on
SPREAD_DRAWS, SPREAD_WORK = 800, 2e8  # for a covariance: the most, and those times A's entries
FEW_TO_REFIT = 500  # rows, below which leave-one-out at a tuned prior flatters it
SLIGHT_CAVITY = 0.15  # over the noise; above it a chain's leverages are too even to give a score
LEAST_FOLDS, REFIT_ROWS = 10, 2500  # so many left-out rows give an accuracy within 0.01
COUNTS = 4.0  # fractional weights whose mean is further from 1 than this factor are only relative
WIDE, FEW_COPIES = 0.5, 5.0  # columns and copies for each distinct row, at which those are merged
UNREPLICATED = 0.9  # the least share of those rows that then differ in their features
