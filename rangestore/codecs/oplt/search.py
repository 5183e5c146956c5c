"""Meeting a tolerance in few bytes: by the exact transform, or by a step and corrections."""

from __future__ import annotations

import numpy as np

from rangestore.codecs.interface import Encoded
from rangestore.codecs.oplt.encoder import PlaneEncoder

_SPARSE_RATE, _EXACT_RATE = 1.3, 2.0
"""In bit/px. Below the first, the best step is near 2T + 1. Above the second, exact may win."""
_STEP_RATIO = {"default": 2.0, "max": 1.4}
_TRIALS = {"default": 2, "max": 6}


def smallest_within_tolerance(encoder: PlaneEncoder) -> Encoded:
    plane = encoder.plane
    tolerance, effort = plane.tolerance, plane.effort
    # The exact transform tells a block's order from differences of 32 bits.
    liftable = encoder.limits[1] - encoder.limits[0] + 2 * tolerance < (1 << 31) - 1
    if liftable and not tolerance and effort != "max":
        return encoder.exact(0)
    step = 2.0 * tolerance + 1
    if not tolerance:
        spans = plane.cells.maximum - plane.cells.minimum
        step = max(3.0, float(np.median(spans[spans >= 0])) / 16)
    best = encoder.at_step(step, tolerance)
    rate = 8 * best.size / np.bitwise_count(plane.present.view(np.uint64)).sum()
    if effort == "fast" or (effort == "default" and rate < _SPARSE_RATE):
        return best
    best = _walk(encoder, best, step)
    if liftable and (rate > _EXACT_RATE or effort == "max"):
        best = min(best, encoder.exact(tolerance), key=lambda encoded: encoded.size)
    return best


def _walk(encoder: PlaneEncoder, best: Encoded, step: float) -> Encoded:
    """Raise the step while that helps. At the greatest effort, lower it if it does not."""
    effort = encoder.plane.effort
    ratio = _STEP_RATIO[effort]
    for trial in range(_TRIALS[effort]):
        other = encoder.at_step(step * ratio, encoder.plane.tolerance)
        if other.size < best.size:
            best, step = other, step * ratio
        elif trial == 0 and effort == "max":
            ratio = ratio**-0.5
        else:
            break
    return best
