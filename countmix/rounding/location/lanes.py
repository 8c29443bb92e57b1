"""The solver's scratch. It works on up to `LANES` problems side by side, so that its loops use SIMD.

Field F of the problem in lane k is `lanes[F + k]`; constant offsets prove to the compiler that the
fields never overlap. No problem's result depends on what the other lanes hold. The number in use,
`width`, is an argument: the compiler would unroll a short loop of known length, and not vectorise it.
The rules and their sums go through a pack of lanes at a time, each with its own number of terms.
"""

from __future__ import annotations

import numpy as np

from countmix.native.jit.compiler import inlined, unsigned
from countmix.native.jit.packs import PACK

LANES = 32
MOST_TERMS = 1024

# The problem.
LOG_MEAN = 0 * LANES  # u
LOG_SPREAD = 1 * LANES  # v
MEAN = 2 * LANES  # mu
SPREAD = 3 * LANES  # exp(v)
FIRST_EDGE = 4 * LANES  # edge(1)

# The search.
OFFSET = 5 * LANES  # The q at which the sums are taken; in the end, the solution.
STEP = 6 * LANES  # From there to the next q.
TOO_LOW = 7 * LANES  # The solution is between these two.
TOO_HIGH = 8 * LANES
SOLVED = 9 * LANES  # 1 or 0.

# The rule.
NEEDS_RULE = 10 * LANES  # 1 or 0.
PLANNED_AT = 11 * LANES  # The q that it was made for.
BOTTOM = 12 * LANES  # The edges that it must span.
TOP = 13 * LANES
SHARPEST = 14 * LANES  # The edge at which its spacing matters most.
FINEST = 15 * LANES  # The largest step in log t that would serve.
GEOMETRIC = 16 * LANES  # 1 if its counts are in geometric progression, or else 0.
START = 17 * LANES  # Its first count.
GROWTH = 18 * LANES  # Its step in log t, where it is geometric.
TERMS = 19 * LANES
CERTAIN = 20 * LANES  # What the terms below it add.
GAP = 21 * LANES  # What EXCESS - DEFICIT must equal.

# Sums over the rule. With d the density of `q + e` at an edge, and d' its derivative in q:
EXCESS = 22 * LANES  # Of P(count >= t), for t above mu + 1/2.
EXCESS_SLOPE = 23 * LANES  # Of d, for those.
EXCESS_BEND = 24 * LANES  # Of d', for those.
DEFICIT = 25 * LANES  # Of P(count < t), for the other t.
DEFICIT_SLOPE = 26 * LANES  # Of d, for those.
DEFICIT_BEND = 27 * LANES  # Of d', for those.
EDGE_SLOPE = 28 * LANES  # Of d edge, for all t.
EDGE_BEND = 29 * LANES  # Of d' edge.
SQUARE_BEND = 30 * LANES  # Of d' edge^2.

# Derivatives of the solution q.
BY_U = 31 * LANES
BY_V = 32 * LANES
BY_UU = 33 * LANES
BY_UV = 34 * LANES
BY_VV = 35 * LANES
SENSITIVITY = 36 * LANES  # The derivative of log E[y] in q.

# The rule's terms. Field F of term j in lane k is at `F + j * LANES + k`.
_TERM_FIELD = (MOST_TERMS + 3) * LANES  # Not a power of two, whose multiples collide in the cache.
EDGE = 37 * LANES
WEIGHT = EDGE + _TERM_FIELD  # Negative for the terms of DEFICIT.
TAIL = WEIGHT + _TERM_FIELD  # The probability that EXCESS or DEFICIT sums.
SLOPE = TAIL + _TERM_FIELD  # d
BEND = SLOPE + _TERM_FIELD  # d'
_END = BEND + _TERM_FIELD


@inlined
def width_for(problems: int) -> int:
    """The lanes to use next, with this many problems waiting: a whole number of packs."""
    return min((problems + PACK - 1) // PACK * PACK, LANES)


@inlined
def pack_total(lanes: np.ndarray, start: int) -> float:
    """The sum of a pack of one field."""
    total = 0.0
    for k in range(PACK):
        total += lanes[unsigned(start + k)]
    return total


def blank_lanes() -> np.ndarray:
    """Zeros that start on a cache line, as then does every field."""
    spare = np.zeros(_END + 8)
    skipped = -spare.ctypes.data % 64 // spare.itemsize
    return spare[skipped : skipped + _END]
