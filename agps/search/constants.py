"""These are the constants of the search. docs/model-search.md has the equations that they appear in.

Distances are in first steps, or in trust radii where that is said. n is the number of variables.
"""

# The surrogate

KERNEL_LENGTHS = (1.5, 7)  # to choose from, in typical distances of a sample
LENGTH_RETRY = 25  # with so many samples one more changes little, and the other length is tried less often
NUGGET_DECADES = 13  # the noise variances to choose from, down from the kernel's largest
FEW_SAMPLES_DECADES = 7  # of those are left out while the samples are too few to tell noise from curvature
CURVATURE_DRIFT = 0.3  # the share by which the last fit's curvature may be off
DISCREPANCY_SPAN = 2.0  # the distance over which the gradient of a precision's error changes by its own size
DISCREPANCY_CORRELATION = 0.8  # between the errors of two precisions
EXTRA_DISCREPANCY_PENALTY = 2.0  # in −2 log likelihood, for a tilt that all coarser precisions share
MAX_SITES = 300  # samples in a fit, which takes their cube in time
NEAR = 2.1  # radii within which a sample says something about the gradient
OUTLIER_RATIO = 1e3  # a value this many times the median's size is left out
DOWNWEIGHT_RATIO = 30.0  # and one this many times that of the nearest samples is fitted only in proportion
PENALTY_RATIO = 1e3  # a repeated cost that stands so far above the spread of all others counts as a failure
IDLE_WEIGHT = 0.03  # of a limit that does not bind, in the fit
MOST_PIECES = 120  # of all long arrays under a maximum, not counting the zones of their leaders
MOST_LEADERS = 24  # elements of one array that get a zone of their own
MIXED_SAMPLES = 16  # the nearest, between which the leading pieces of a sum of maxima are sought
EVEN_ZONES = 16  # of an array that has too many elements, or another number of them at another precision

# The error of each precision

FIRST_ERROR = 0.01  # of the gain so far: the guess at the first precision's error, until it is measured
ERROR_PAIRS = 4  # the latest points that were simulated at two precisions, for each precision
ERROR_POWER_SCATTER = 0.4  # how far the real error's power of the nominal one may be from 1, beforehand
LEAST_ERROR_POWER = 0.2  # and the least that it is taken to be
LEAST_ERROR_SHARE = 0.25  # of the expected error, since that at one point may be small by chance
NOISE_CEILING = 3.0  # measured errors: a misfit beyond that is not noise

# The gap

NOISE_SIGMAS = 4.0  # a sample that is so little above the lowest may be the best
LONGEST_MOVE = 10.0  # that a slope is extrapolated for, and that a test may reach
LEAST_CURVATURE_SHARE = 0.1  # of a curvature that is itself unsure
CORRECTION_WINDOW = 2  # times n + 1: the last estimates that are compared with the gains since
MOST_CORRECTION = 10.0  # of the estimate
MOST_EXPECTED = 100.0  # times the change since the first steps; a greater estimate is not reported

# The trust region

POOR_RATIO = 0.1  # a step fails below this share of the expected decrease, and is exact within it
GOOD_RATIO = 0.6  # above this share the radius may grow
SHRINK = 0.7  # the radius after a failed step
GROWTH = (1.7, 2.5)  # the radius after a good and an exact step, in its lengths
LEAST_SHRINK = (0.6, 0.85)  # the least radius after a fair and a good step
RESHAPE = 0.5  # how fast the shape follows the curvature
MAX_ASPECT = 300.0  # of the longest axis to the shortest; the gradient bound needs some limit
CRITICALITY = 4.0  # after a probe with a single precision, the radius falls towards so many lengths of the step
MAX_RADIUS = 1e9  # for a cost that falls for ever
NOISE_MARGIN = 16.0  # the radius is at its floor where curvature times its square is so many times the noise
POLL_RADIUS = 0.25  # the least radius, in mesh sizes
FREE_RADIUS = 1 / 64  # the same with finer precisions ahead, or with an accuracy
FLOOR_CEILING = (4.0, 256.0)  # the highest floor, in mesh sizes: with one precision, and with several
RESTORING = 0.9  # the share of the radius that a step may spend on becoming feasible
ACTIVE = 1e-3  # radii within which a constraint or a tie counts as reached

# The choice of the next simulation

STEP_REACHES = (1.0, 2.5)  # radii; the second is for an idle worker
LEAST_STEP_GAIN = 0.3  # in units of the noise
PROBE_LENGTHS = (0.15, 0.4, 1.0, 2.0)  # radii
PROBE_DIRECTIONS = 3  # those in which the gradient is least sure
PROBE_LEVELS = 2  # coarser precisions at which a probe may be simulated
LEAST_PROBE_GAIN = 0.15  # of the gradient's uncertainty, over n
LEAST_UNCERTAINTY = 0.1  # of the gain at stake; under it no probe is taken
MOST_PENDING = 0.5  # of the number of samples in a fit
CANCEL_DISTANCE = 3.0  # radii from the best point, beyond which a running simulation is cancelled
MOST_ROUNDS = 200  # in one global search, for each worker

# The change of precision

LEVEL_STRIDE = 4  # the factor by which the mesh shrinks from one precision to the next
LAST_STRIDE = 64  # and the most by which it shrinks beyond the final precision's, on reaching that
LEAST_SAVING = 2.5  # a precision on the way is skipped unless it is so many times cheaper than the final
RESOLVED = 0.7  # of the final precision's error: a gain under that is negligible
DEFAULT_RESOLVED = 0.25  # with no tol, a finer mesh than the final precision's lowers that gain to this share at most
FIT_MISSES = 0.3  # a fit leaves a precision once failed steps have cost this share of a rise in price

# The stop

SAFETY = 3.0  # the accuracy over the gap at which tests begin
MOST_MISFIT = 0.1  # of the model at its own samples, in accuracies
MOST_UNEXPLAINED_MISFIT = 0.02  # the same where the precision's error does not explain it
LEAST_GAIN = 20.0  # the accuracy over the least gain that is worth a step
TESTS = 2  # the fewest forecasts that must come true at the final precision
TEST_RISK = 0.15  # the chance that the pooled tests pass, where a whole accuracy is left
TEST_OPTIONS = 20  # times n: the random places, of which a test takes the one with the least sure forecast
TEST_RISE = 0.5  # of the cost at a test, and over the least radius, in accuracies
# Under noise, a test rises so far that the noise feigns a gap of only the accuracy over four times this.
TEST_OVER_NOISE = 6.0
NEGLIGIBLE_ERROR = 0.05  # in accuracies: a precision with less is as good as the final
MOST_TESTS = 3  # times n + 2; after that the run goes on as if it had no accuracy
FACE_RISE = 0.12  # of the cost just inside an active constraint, in accuracies

# The poll

NOVEL = 0.3  # radii by which a sample must stand out of the span of the others to serve as a poll point
STAND_IN_REACH = 2.5  # how far a known sample may be to stand in for a poll point, in poll steps
STAND_IN_WEIGHT = 4.0  # the most that the weights of such samples may add up to, over n
CHEAP = 0.15  # with no accuracy, a precision under this price is polled before it is left
UNSETTLED = 4.0  # times the noise: a step that expects more is tried before the poll, which then has all 2n directions

# Hidden kinks

ROUGH = (0.01, 0.02)  # the misfit over the rise across a radius, from which lines are tried, and a kink is plain
ROUGH_SHARE = 2e-4  # of the whole gain: a misfit that is not left to the last poll
STRAIGHTER = (0.75, 0.55)  # a line's bend beside a kink, as a share of the model's, and of that across the kink
KINK_STEP = 4.0  # last mesh sizes: with no accuracy, the tolerance is the change of the cost over this step
DIFFERENCE_RISE = 0.01  # of the cost over a finite difference, in tolerances
CUT_REACH = 150.0  # the cuts must leave no gain as far off as the cost changes by so many tolerances
RENEWAL = 0.05  # the share of the radius from which the cuts are made anew, before they are believed
MOST_CUTS = 8  # times n + 1: that are kept, and steps in a row that may gain less than the tolerance

# Output constraints

MARGIN = 0.02  # how far inside a limit the search aims, in mesh sizes
PENALTY_DRIFT = 4.0  # the factor by which the exact penalty's weight or scales may be off before they change
MOST_PENALTY_CHANGES = 40  # on one mesh, so that the merit settles
STIFFEN = 5.0  # the factor for the penalty on a limit whose excess does not fall

# Calibrations

FIT_ASPECT = 4.0  # of the trust region: residuals curve with the distance, however flat their sum of squares is
FIT_RESOLVED = 0.01  # of the residuals' variance: with no tol or accuracy, a gain under that is negligible
FIT_REACH = 6.0  # radii, beyond which a sample is fitted ever more loosely
SIGNIFICANT = 3.0  # a slope under so many of its own standard deviations may be none
SURE = 10.0  # and at so many, it is known well enough for the standard errors
HOLDING = 0.1  # radii or first steps: a bound that is further off does not hold the point
SLOPE_PROBE_LENGTHS = (1 / 16, 1 / 4, 1, 4, 16, 64)  # radii, of a probe for the standard errors
LONGEST_SLOPE_PROBE = 2.0  # the same in first steps
SLOPE_CORE = 0.5  # radii, within which most samples are left out when the Jacobian is sought further off
LEAST_SLOPE_GAIN = 0.3  # the share of a slope's variance that such a probe must remove

# Earlier results

WARM_FITS = 12  # in which the trust region takes their shape
WORTH_A_STAY = 0.25  # a precision is worth a stay if its error is under this share of what may be left
CONFIRMED = 0.5  # how far steps along the axes may miss their forecast changes, as a share of those

# Several starts

NEIGHBOURS_FROM = 2  # the stage at which the leader's discrete neighbours join the race
GRACE = 3  # refinements before a start is judged; on a coarser mesh it may yet hop into a better basin
SURPRISE = 10.0  # how far a start's gain may exceed the estimate of it

# Pattern search

FALLBACK_POINTS = 5  # next best points to try when the incumbent fails at a new precision
MESH_CELLS = 2**24  # the short columns of D̂ are this many to a mesh size
MAX_RAYS = 600  # edges of a cone that are polled
GRAZING_BITS = 40  # faces that are parallel to so many bits are taken to be so exactly
TOUCHING = 1e-6  # a face this near, in steps, counts as reached
GRAZING = 1e-9  # a step at this angle to a face runs along it
FEW_NOTCHES = 8  # a last mesh size of up to so many is polled notch by notch
SHORTEST_POLL = 1 / 16  # how far a poll may be shortened to leave out faces that would multiply its directions
STIFFNESS = 10.0  # the augmented Lagrangian's first penalty, with each term in units of its slope
MAX_STIFFNESS = 1e12  # the most that it may grow to
CALIBRATIONS = (0, 1, 2, 4, 8, 16, 32, 64)  # the iterations on the first mesh at which it is scaled anew
LAST_ROUNDS = 12  # further searches on the last mesh, to reach a feasible point
FINEST_CALIBRATION = 1 / 16  # the finest mesh on which it is scaled, since a slope may then be noise

# What the samples show

MOST_SAMPLES = 2000  # the latest samples that are judged, so that a long run is judged as quickly as a short one
CLOSE = 0.02  # within this, a smooth cost is all but linear
GRID_SCATTER = 0.25  # the share of the spread of neighbouring costs that a quadratic may leave, unless they are noisy
WIDER = 20.0  # how much further away the samples are with which the closest ones are compared
KINKED = (0.5, 1.4)  # the powers of the distance with which the misfit grows at a kink
SHARP = 0.02  # the least jump of the slope at a kink, as a share of the slope further out
TYPED_ROUNDING = 1e-3  # the share by which a value in a table may be rounded, where a grid or an equality decides it

# Trade-offs

FRONT_PATIENCE = 3  # rounds without a gain after which a precision is left
FRONT_DEARER = 4.0  # how many times the price of one precision the next must have, to be worth a visit
FRONT_MISSED = 0.01  # the share of the volume for which a point of a coarser front is simulated as it was
FRONT_WILD = 0.5  # how far beyond the front, as a share of its range, a forecast is no longer believed
FRONT_FRESH_RADIUS = 0.5  # the least trust radius on entering a precision
FRONT_CLOUD = 40  # random places round each point, among which gaps in the front are looked for
FRONT_BETWEEN = (0.25, 0.5, -0.5)  # more such places, as shares of the way to a neighbour on the front
FRONT_SWAPS = 3  # tries at moving a point to another part of the front, in each round
FRONT_FILLING = 0.02  # while the front is short of points, a new one need gain only this share of the usual
FRONT_TIDYING = 0.1  # a weight of the other objectives at an end that noise in its own does not drown
FRONT_WIDEST = 10.0  # the greatest trust radius
FRONT_CELLS = 10**7  # mesh cells to a first step
FRONT_FIRST_RADIUS = 2.0  # trust radius at the start
FRONT_APART = 2.0  # how far two unordered choices are taken to be from each other
FRONT_TALL = 5.0  # a value this many times the size of the nearest ones is fitted only in proportion to its size
FRONT_IDLE_WEIGHT = 0.1  # of a limit that none of the nearest samples breaks
FRONT_SPAN = 4.0  # first steps over which the gradient of a precision's error changes by its own size
FRONT_GUESSED_ERROR = 0.02  # of the last precision, as a share of the terms' spread; the fit corrects it
FRONT_MARGIN = 0.003  # how far a step aims inside a limit, in trust radii
FRONT_MOST_SITES = 120  # samples in a fit
FRONT_CANDIDATES = 30  # random places among which a probe is chosen
FRONT_SHORTEST = 0.25  # first steps; a shorter probe would measure only noise
FRONT_LEAP = 10.0  # and the longest
FRONT_OPTIMISM = 2.0  # standard deviations by which such a leap hopes to beat the forecast
FRONT_REFERENCE = 1.1  # where the space ends, with the front spanning 0 to 1
FRONT_SIDE_WEIGHT = 0.01  # of the other objectives at an end, which would else pay any price for the least gain
FRONT_SWEEPS = 3  # passes over a chosen front, in which each point may be swapped

# Random simulators

BLOCK_GROWTH = 0.08  # a round has one block, and this share of all before it
BLOCK_FIRST_RADIUS = 1.3  # of a block, along each axis
BLOCK_WIDEST = 0.15  # the greatest radius, as a share of the room along its axis
BLOCK_REACH = 3.0  # the longest step along an axis, in radii
BLOCK_BEND = 0.7  # a radius is where the curvature's effect is this many times the noise in a slope
BLOCK_NARROWING = 0.2  # the power of the number of seeds with which that effect falls, as a smoother's bandwidth does
BLOCK_FACTORS = (0.75, 1.2, 1.5)  # the least and the most by which a radius changes, and by which a full step widens it
BLOCK_TURNING = 2.5  # standard errors, from which a cross term turns the axes
BLOCK_SKEW = 3.0  # the condition of the axes' directions, beyond which they are squared up
BLOCK_MISFIT = 1.5  # the misfit over the noise, in variance, beyond which all radii shrink
BLOCK_FAR = (6.0, 150.0)  # mean fourth powers of a block's distance, over three, at which its weight is halved
BLOCK_PRIORS = (30.0, 4.0, 1.5, 3.0)  # the variances of gradients, curvatures, cubes and all cross terms of one axis
BLOCK_CAUTION = 0.7  # standard errors, by which a step takes the curvature to be greater
BLOCK_APPROACH = 0.8  # the share of the way to a face that one step may go, since a cost often rises steeply there
BLOCK_LEAST_NOTCHES = 0.7  # a discrete axis with a smaller radius is left to its neighbours
BLOCK_PATIENCE = 3  # rounds in a row that must agree, before a precision is left or an accuracy is claimed
BLOCK_COARSE_SHARE = 0.4  # of the budget: the most that is spent before the final precision
MEASURING_SHARES = (0.1, 0.25)  # of the budget, to measure the answer: without limits on outputs, and with them
LEAST_MEASURED = 30  # replications, if a quarter of the budget allows, so that a skewed mean is near enough to normal
RARE_JUMP = 6.0  # standard deviations of the measurement: a greater jump in the search widens its interval
MOST_LIMITED = 200  # numbers that limits apply to, each of which has a regression of its own

# The search with gradients

SHORT = 1e-5  # of a first step: the move over which the chain rule is applied
MOST_PAIRS = 100  # of a step and the change of the gradient, from which the curvature is built
CONJUGATED = 5  # earlier pairs that are made conjugate to each new one
ASYMMETRY = 0.02  # the squared share up to which two pairs could belong to one quadratic
LEAST_CONJUGATE = 1e-3  # the share of a pair's curvature that must then remain
DAMPING = 0.2  # of the last curvature, for a step that has met none
CURVATURE_SAFETY = 10.0  # for a claim, unexplored directions are taken to be so much flatter than any explored
CLAIM_SHARE = 0.2  # of the tolerance: the most that may then be left
PASSING_SHARE = 0.1  # the same where a finer precision follows, with the usual curvature
NEGLIGIBLE = 1e-6  # of that: so small a gain needs no more steps to confirm it
GAIN_WINDOW = 2  # the last steps, whose gains count as still to come
STEPS_A_DECADE = 3  # for a claim, that is at least so many steps for each decade of the condition number
FLATTEST = 1e-9  # of the gradient over the reach: the least curvature, which keeps the subproblem regular
PROBE_RATIO = 10.0  # where flatter directions would multiply the gain by this, a step tests them
REACH = 10.0  # within which a gain is looked for
COARSE_SAFETY = 2.0  # the safety factor on a gain that a corrected, cheaper precision has measured
CORRECTED_RATIO = 0.25  # the share of that gain under which the cheaper precision is given up
LEAST_GRADIENT_SAVING = 2.5  # by which a precision must be cheaper, to be corrected
STEP_SHARES = (1.0, 0.4, 0.15, 0.05)  # of a step, which several workers try at once
BACKING_OFF = (1e-4, 1e-2, 0.1)  # shares of the way back to the start
WILD = 100.0  # a rise of so many times the expected gain teaches nothing about the curvature nearby
OVERPRICING = 1.5  # of a limit's multiplier, in the merit
MARATOS = 4.0  # gains of the Lagrangian that a step may lose in merit
MARGIN_SHARE = 0.1  # of the tolerance, that is spent on keeping inside the limits
WIDEST_MARGIN = 1e-2
LEAST_RESTORED = 1e-6  # the share of their excess under which limits count as out of reach
PATIENCE = 15  # steps without a gain, besides twice those that a claim needs, after which a descent ends
STEEPEST = 1e150  # a point with a greater gradient counts as failed
RIVAL_VIOLATION = 1e-2  # beyond the leader's, up to which another start is compared by its cost
SAME_PLACE = 0.3
AUDIT_MOVE = 0.02  # over which a gradient is compared with a difference
SUSPECT_SHARE = 0.01  # of the expected change: a greater miss is traced to a variable
WRONG_SHARE = 0.4  # of a derivative: a greater error makes it wrong, and not inexact
WRONG_SIZE = 0.3  # if it is also this share of the usual derivative
AUDIT_RISE = 4.0  # in tolerances, of a move that tests the gradients at the answer
AUDIT_LENGTHENING = 4.0  # of a move that has missed, in case the values are noisy
LONGEST_AUDIT = 0.3
AUDIT_RISK = 0.02  # that the tests pass an error which hides a whole tolerance
MOST_AUDITS = 4
AUDIT_SHORTENING = 1 / 16  # of such a move, in case it is too long for the trapezoidal rule
AUDIT_LENGTHS = 4  # at each of which a derivative must miss, to be wrong
FADING = 0.25  # the share of a hidden gain under which a shorter move blames the longer one's length
ALIKE = 0.2  # the share within which two precisions' gradients have the same error
SETTLING = 0.6  # the share of the last repair that the next may change, or else the gradient is wrong
NOISY = 16.0  # the factor on a hidden gain by which a shorter move shows noise

# The exploration of many optima. The spread is the way from the sample's least cost to its median

SAMPLE_SHARE = 0.15  # of the budget, for the first sample
SAMPLE_EACH = (20, 50)  # and its most points for each variable: with only a time limit, and with another budget
STARTS_A_SAMPLE = 0.25  # the share of its points that are tried as starts before it grows
BETTER_NEIGHBOURS = 2  # a start must be better than so many nearest points
EXPLORING_PENALTY = 3.0  # spreads that the sample's usual violation of the limits costs
POLISHED = 1e-3  # spreads that are left to gain at the bottom of a basin
BRIEF = 10.0  # times as much is left when a brief descent ends
SETTLED_MESH = 0.25  # at which a failed poll ends the brief descent of a method without a model
HOPE = 3.0  # times its estimate is the most that a descent may still gain
BASIN_REACH = 0.25  # of the bounds' range, within which a descent may be heading for a known optimum
SAME_OPTIMUM = 0.01  # and within which it has reached it
BETWEEN = 0.38  # of the way to it, where a hill is looked for; at a half, a periodic cost could have another hollow
FEW_UNSEEN = 0.05  # the chance of a new optimum at which the exploring ends
LOOKS, FIRST_LOOKS, LAST_LOOKS = 12, 3, 3  # optima that the second precision simulates at most and at least; the final
CONTENDERS = 4  # that descend at the second precision. Each finer one has half as many
POLISHING = 6  # simulations for each variable that such a descent takes
DESCENT_SHARE = 0.5  # of the accuracy, for each descent; a rival that is better by the rest may be passed over
LAST_RUNS = 7  # that are kept for the final precision
TIED_FIT = 6.0  # variances of a residual within which two fits count as equal; at 6, one is 20 times likelier
FIXED_LANES = 8  # descents at once in a deterministic run
VARIED = 2  # a new optimum among so many best gives further starts, which differ from it in one variable
VARIANTS, MOST_VARIED = 4, 10  # the values that are tried for each variable, and the most variables
LEAST_VARIED = 0.1  # of the bounds' range, by which such a start differs

# Tolerance studies

FIRST_FINE_RUNS = 8  # at the final precision, of any copies
FINE_SHARE = 1 / 8  # of the copies, which is the most that are simulated at the final precision
MOST_FINE_RUNS = (16, 100)  # the range in which that number is kept
SETTLED_VARIANCE = 0.05  # of the sampling's, under which that of the correction is not worth more final runs
PASS_DRAWS = 500  # from the posterior
CHANGE_LENGTHS = (0.7, 2.0, 6.0)  # in standard deviations, over which the change between precisions may bend
NOISE_SHARES = (1e-5, 0.02, 0.8)  # of its variance about a plane
MOST_VIEWS = 12  # inputs along which alone it may bend
FOURIER_FEATURES = 100
