"""The tuned constants of the meshes, each with its reason. `make calibrate` judges them."""

# The first mesh.
LOWEST_DEGREE, HIGHEST_DEGREE = 3, 9  # on a smooth model each degree gains about a digit
ROOM = 2.8  # it leaves this factor of the budget for refining
LEAST_ROOM = 1.8  # with less room than this, its degree is lowered too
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
SMALL = 350  # unknowns; on a mesh this small, every stretch gets more cells
MOST_FAILURES = 4  # meshes that fail their checks, before the sequence ends
