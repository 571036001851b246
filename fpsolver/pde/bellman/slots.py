"""Where each quantity lies in the tables that the kernels share with the programs of a Hamiltonian."""

# The columns of a table of stages. Its SLACK is the rate of p under which no change of that rate is abrupt.
# The last three are the discount, the change of p that does not count, and the number of choices so far.
# After them comes the price of each tally that has one.
STAGE_TIME, SPAN, LEAD, BEFORE, SLACK, DISCOUNT, NEGLIGIBLE, TURN = range(8)
STAGE_COLUMNS = TURN + 1
# The rows of what is chosen at a node: the share of the higher order in time, whether to stop, and the
# controls. Then come a coupling's averages, and the slope of H in each.
# At the end, each axis has its own share of the higher order.
STEADINESS, STOPPED, CONTROLS = range(3)
# The rows of the differences after those of the neighbours: p, p1 - p, p1 - p0, and how each drift turns.
VALUE, BEHIND, TREND, TURNING = range(4)
# The rows of the rates after those of the neighbours: that at which mass leaves, and then the tallies,
# of which the running cost is the first. At the end, each axis has its drift and its speed of diffusion.
LEAVING, TALLIES = range(2)
# The kinds of work that a sweep counts.
CHOICES, ASSEMBLIES, ITERATIONS = range(3)
