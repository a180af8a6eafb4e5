"""The limits on input, as docs/input.md states them. They catch a slip before it can exhaust the memory."""

MOST_BYTES = 200 * 2**20  # of a file, and of a workbook once unpacked
MOST_CELLS = 20_000_000  # of a table
MOST_VARIABLES = 5_000
MOST_STEPS = 200_000
MOST_LAG = 1_000
MOST_ARROWS = 100_000
MOST_LINE = 1_000_000  # characters in a line of a graph
