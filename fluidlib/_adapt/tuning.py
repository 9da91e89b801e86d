"""The tuned constants of the refinement, each with its reason. `make calibrate` judges them."""

# The first mesh.
LOWEST_DEGREE, HIGHEST_DEGREE = 3, 9  # on a smooth model each degree gains about a digit
ROOM = 2.8  # it leaves this factor of the budget for refining
LEAST_ROOM = 1.8  # with less room than this, its degree is lowered too
OVERRUN = 1.2  # of the unknowns that the work allows: a second mesh this large needs nearly 1 GB
FIRST_CELL = 32.0  # widths of the thinnest boundary layer, which a high degree can span
GROWTH = 2.5  # from one cell to the next, away from a break
BULK_CELLS = 0.1  # on a stretch with no boundary layer; it is rounded up to one
TAIL_CELLS = 2.9  # at least, on the 15 to 35 decay lengths above the last break
TAIL_GRADING = 0.6  # below one, so that the cells of the tail widen as the density fades
NEAR_TAIL = 30  # decay lengths; a longer tail is there for relative accuracy
FAR_CELL = 6  # decay lengths, over which a polynomial of degree 7 follows the density to 1%
HINTED_CELLS = 24  # times phases: what may be spent on nodes where a density merely jumps
APART = 1e-4  # relative: a nearer such node would only make a sliver

# The cut of an unbounded X.
CUT_BELOW_TOL = 1e-3  # the mass beyond the first cut, as a share of what is asked for
CUT_STEP = 1.5  # decay lengths from one cut to the next, so that the estimate sees the cut

# From one mesh to the next.
RESOLVED = 0.1  # a cell that is rougher than this needs cutting, and not just a higher degree
SMOOTH = 0.4  # the same holds if one more degree leaves more than this share of the roughness
MORE_CELLS = 1.33  # on average; short steps give more changes to extrapolate from
LEAST_MORE = 1.08  # everywhere, so that no part of the error is common to two meshes
MOST_PARTS = 6  # into which one step cuts a cell
FOCUS = 0.5  # the power of its roughness by which a cell gets more
JUMP_ORDER = 2  # of the error that a jump inside a cell leaves, in the width of the cell
SINGULAR = 1e-3  # of a cell's own mass: what counts as rough beside a corner
AMONG_WORST = 0.2  # of the largest roughness: that counts too
HARMLESS = 1e-3  # of tol: a roughness below this never counts
CORNER = 0.2  # the width of a new cell at a corner, as a share of the one that was there
MOST_CORNERS = 2  # new ones on each mesh, to keep the steps short
NARROWEST = 1e-5  # of a stretch; narrower cells at a corner would cost digits to rounding
MOST_FAILURES = 4  # meshes that fail their checks, before the sequence ends

# A focus is where a ray sets out and a near miss matters. The error there goes by the first cell.
ROUGH_FOCUS = 0.04  # of the largest roughness on the first two meshes; a smoother one is left
ROOM_FOR_A_FOCUS = 4  # the factor of the budget that its cells need
NARROWING = 6  # of that cell, from one mesh to the next
GENTLE_GROWTH = 1.35  # from one cell to the next, so that the ray's ripples die out as it widens
DEGREE_AT_A_FOCUS = 5  # the ripples of a higher degree outlive that growth

# The estimate of the error. Its weights were tuned on other models than the calibration's.
LEAST_ROUNDING = 1e-13  # no probability or mean is trusted further
SLOWEST = 0.85  # the largest ratio of successive changes that is extrapolated
LEAST_MEMORY, MOST_MEMORY = 0.1, 0.3  # of the change before the last: two meshes can agree by luck
FIRST_CHANGE = 10  # times the change between the first two meshes, which shows no rate yet
TOGETHER = 5  # times less caution for numbers that all agree at once
RIPPLE = 0.5  # the weight of a change in slope, which shows a ripple where it crosses zero
STEEPER = 1.3  # a slope that grows by this factor on the next mesh may belong to a step
GROWING = 1.05  # and so may one that grows by this on mesh after mesh

# When to stop short.
EARLIER_MESHES = 3  # that a query reads before the solution's own; their changes foretell the rest
CHEAP = 350  # unknowns; a mesh this small is always worth a try
CHEAP_WORK = 3e10  # multiply-adds; unless a query takes more than this on it
LIGHT = 2  # times the default unknowns, for a mesh that takes less work than that
HOPE = 1.0  # added to the order of convergence seen so far, before giving up
STEADY_HOPE = 0.25  # the same, if the changes have kept one sign: then the order will not improve
CREEPING = 0.5  # a ratio of successive changes that first order would give, or worse
LAST_ROOM = 2  # a factor of the unknowns that leaves room for about one more mesh
NOISE_ONLY = 10  # an error within this factor of the noise cannot be refined away
COSTLY_BUDGET = 3  # a value that takes dozens of solves gets a given max_unknowns divided by this
COSTLY_REPEATS = 600  # solves for such a value: 50 to 100 transforms, complex and in two parts
RESERVE = 2  # times the unknowns that its work allows, for such a value that has nearly settled
NEARLY = 30  # times the error allowed: what twice the unknowns may remove
STEP = 1.5  # the usual factor of the unknowns from one of its meshes to the next
FOR_A_PICTURE = 250  # unknowns, after which a picture asks for no finer mesh
