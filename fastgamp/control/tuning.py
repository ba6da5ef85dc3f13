"""The constants that steer a run, each with its reason. Those of the caches are the storages'."""

# When to stop
DOUBLE_TOL, SINGLE_TOL = 1e-6, 1e-5  # the second is some hundred roundings of a float32 product
ROUNDING_ERRORS = 8  # a change within this many is no change, or an exact fit would never end
AT_ROUNDING = 1e3  # this close to it no measure can help, so waiting is no sign of trouble
BLOW_UP = 1e10  # growth of x that no transient reaches, though far short of overflow
STUCK_STEPS, STUCK_GAIN = 125, 0.7  # at this pace 1e-6 would take over twice the default max_iter
FALLING_STEP = 0.25  # a step that lowers the residual counts less, so steady progress may be slow
MAX_RESTARTS = 5  # each halves the damping; at 1/32 a run that held would be too slow to matter

# Which method
SLOW_STEPS, SLOW_GAIN = 25, 0.2  # at this pace 1e-6 takes 200 steps, and a fall-back far fewer
UNEVEN_THETA = 0.8  # more damping than this shows an uneven spectrum, which a rotation mends
COPY_BUDGET = 25_000_000  # the entries that may be copied unasked: 200 MB
MAX_SHORTER_SIDE = 3000  # an unasked factorisation costs its cube, which here is seconds
HANDOVER_RESIDUAL = 0.01  # an iterate further than this from a fixed point is no better a start

# The best iterate
SLACK = 2.0  # residuals are noisy, and of two similar ones the later has had longer to settle
KEEP_EVERY = 10  # copying at every step would slow a very sparse problem

# Automatic damping, which holds theta_s theta_x |N|^2 at a budget
NORM_BUDGET = 2.0  # Theorem 3 proves 1; for Gaussian models the limit lies between 2 and 4
UNSTABLE_NORM = 8.0  # twice the most that any Gaussian problem bears undamped
NORM_MEMORY = 0.97  # an unstable direction hides once it is damped, so its norm must fade slowly
THETA_RISE = 1.2  # the norm is measured a step late, so theta must not leap
DAMPING_GAIN = 0.9  # a smaller fall than this cannot be told from a cycle's wobble
UNDAMPED_PATIENCE = 4  # steps without progress; an easy problem's first few may make none
BRAKE_PATIENCE = 2  # the same once damped, in undamped steps: the period of a cycle
BENIGN = 0.03  # the weight of waiting in entries that don't amplify, which settle by themselves
RELEASE, MIN_BRAKE = 1.02, 1 / 32  # the brake eases slowly, lest the cycle return; x must move

# Implicit steps
GROWTH = 6.0  # a longer step gains more, but starts Newton's method further from its answer
EASY_NEWTON_STEPS, MAX_NEWTON_STEPS = 6, 25  # past the first, shorten the next; the second, give up
NEWTON_ACCURACY = 0.5  # the method converges if each step's error is a share of its move
MAX_LINE_TRIALS = 30  # each cuts the bracket by a tenth at least, and most by far more
MIN_NEWCOMERS = 50  # a working set may double, and from nothing it needs a start
MAX_FACTORED = 2000  # unknowns; a factorisation costs their cube, at every Newton step
DENSE_ENOUGH = 0.1  # with this share of non-zeros, dense products are the faster
MAX_CG_STEPS, CG_ACCURACY = 2000, 0.3  # a line search follows, so a rough direction will do
MAX_VARIANCE_STEPS, VARIANCE_TOL = 100, 1e-6  # they converge linearly, and are only estimates
MAX_VARIANCE_GROWTH = 1e6  # with as many free entries as rows, they have no fixed point

# Learning
MAX_STEP = 1.5  # of any coordinate in one iteration, since early evidence is poor
MAX_OFFSET = 80.0  # keeps the values clear of overflow
TETHER = 1.0  # nats a unit in the tails of a weak hyperprior, which decides what the data cannot
GAIN_FALL, GAIN_RISE, MIN_GAIN = 0.4, 1.1, 0.05  # a step that reverses the last has overshot

# Starts
NORM_PROBES = 32  # products for an operator's Frobenius norm, which only sets the stepsizes
SPECTRAL_STEPS = 100  # power steps; the gap is narrow where measurements are few
SPECTRAL_TRUST = 0.5  # the share of x's power that their answer is taken to explain
