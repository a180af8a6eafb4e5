"""The limits on input, as docs/input.md states them. They catch a slip before it can exhaust the memory."""

MOST_BYTES = 200 * 2**20  # of a file, and of a workbook once unpacked
MOST_CELLS = 20_000_000  # of a table
MOST_VARIABLES = 5_000
MOST_STEPS = 200_000
MOST_LAG = 1_000
MOST_ARROWS = 100_000
MOST_DENSE = 30_000  # random effects outside a DSEM
MOST_FORECAST = 100_000  # steps of a lone DSEM
MOST_FORECAST_YEARS = 10_000  # of an assessment
MOST_DRAWS = 1_000_000
MOST_REPLICATES = 100_000
MOST_SEARCHES = 10_000  # restarts of a peel, and values of a profile
MOST_PROCESSES = 1_000  # workers, and chains
MOST_ROWS = 10_000_000  # of a result's table
MOST_NUMBERS = 100_000_000  # that a result holds, such as draws times years times variables
MOST_LINE = 1_000_000  # characters in a line of a graph
