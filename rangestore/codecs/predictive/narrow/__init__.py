"""The same arithmetic as `pixel`, faster, for twelve taps on tiles that span under 2**14.

Contexts follow from residuals alone, so a row takes two short loops: `numbers` and `pixels`.
"""

SPAN_LIMIT, WEIGHT_LIMIT = 1 << 14, 30_000
VALUE_LIMIT = (1 << 31) - (1 << 21)
"""Beyond this the format's prediction may wrap, and one counted from the tile's minimum won't."""
LAST_CONTEXT = 29
"""Sums of sizes stop at 65535, so higher contexts come out as this one."""
