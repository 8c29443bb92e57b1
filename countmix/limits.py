"""The largest input that is accepted. docs/limits.md explains each."""

FORMULA_LENGTH = 10_000
FORMULA_NESTING = 20
TERMS = 1_000
COLUMNS = 2_000
DESIGN_ENTRIES = 500_000_000
BASIS_SIZE = 200
SEQUENCE = 100_000
SLOPES = 12
COUNT = 1e15
DRAW_BYTES = 4 * 2**30
FILE_BYTES = 8 * 2**30
OBSERVATIONS = 10**9  # The sum of `freq_weights`.
EXPANDED_ROWS = 2_000_000  # That sum, for whatever needs each observation by itself.
