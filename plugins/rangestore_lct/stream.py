"""A plane to bytes and back: the trend's knots, the quadtrees, then the levels."""

from __future__ import annotations

import numpy as np

from rangestore.plugin import Approximation, Array, Shape, range_coder
from rangestore_lct import trend
from rangestore_lct.basis import best_tilings
from rangestore_lct.bells import make_bell
from rangestore_lct.cosines import analyse, synthesise
from rangestore_lct.header import (
    HEADER_BYTES,
    LEAST_STEP,
    MOST_STEP,
    Header,
    read_header,
    write_header,
)
from rangestore_lct.quantizer import SLOPE, centroid_offsets, restore
from rangestore_lct.scan import code_levels
from rangestore_lct.tiling import LARGEST, SIDES, code_tiling, padded_shape, uniform_tiling
from rangestore_lct.windows import Windows

_SEARCH_SPACING = 32
_FADE = 16


def write_plane(
    values: Array, step: float, bell_name: str, steepness: int, window: int, thorough: bool
) -> Approximation:
    """Code an int32 plane in windows of one side, or in the best basis if `window` is 0.

    If `thorough`, a basis is chosen by coding the best two, and otherwise by the estimate alone.
    """
    shape: Shape = values.shape[0], values.shape[1]
    bell, exact = make_bell(bell_name, steepness), values.astype(np.float64)
    # A finer step than this is lost in float32, and its levels would overflow.
    finest = max(LEAST_STEP, float(np.ptp(exact)) * 2.0**-22)
    stored = float(np.float32(min(max(step / bell.gain, finest), MOST_STEP)))
    root = window or next((side for side in SIDES if side >= min(shape)), LARGEST)
    header = Header(bell_name, steepness, root, not window, _SEARCH_SPACING, stored)
    if window:
        return _write(exact, header, uniform_tiling(padded_shape(shape, root), window))
    tilings = best_tilings(_separate(exact, header)[1], bell, root)
    if not thorough or len(tilings) == 1:
        return _write(exact, header, tilings[0])

    def cost(coded: Approximation) -> float:
        error = np.linalg.norm(exact - coded.values) / (stored * bell.gain)
        return float(error**2 + SLOPE * 8 * len(coded.data))

    return min((_write(exact, header, tiling) for tiling in tilings), key=cost)


def _write(values: Array, header: Header, tiling: Array) -> Approximation:
    # Small windows leak the most, and large ones gain nothing from a dense trend.
    header = header._replace(spacing=2 * int(np.quantile(tiling, 0.3, method="lower")))
    knots, detail = _separate(values, header)
    coefficients = analyse(detail, tiling, make_bell(header.bell, header.steepness))
    coder, data = range_coder.start_encoding(), np.empty(8 * detail.size + 64, np.uint8)
    trend.code_knots(coder, data, knots)
    code_tiling(coder, data, tiling, header.root, header.smallest)
    windows = code_levels(coder, data, tiling, coefficients)
    header = header._replace(offsets=centroid_offsets(coefficients, windows))
    stream = write_header(header) + range_coder.finish_encoding(coder, data)
    shape: Shape = values.shape[0], values.shape[1]
    return Approximation(stream, _rebuild(header, knots, tiling, windows, shape))


def read_plane(data: Array, shape: Shape) -> Array:
    header, data = read_header(data), data[HEADER_BYTES:]
    coder = range_coder.start_decoding(data)
    knots = np.zeros(trend.knot_grid(shape, header.spacing), np.int64)
    trend.code_knots(coder, data, knots)
    tiling = uniform_tiling(padded_shape(shape, header.root), header.root)
    code_tiling(coder, data, tiling, header.root, header.smallest)
    return _rebuild(header, knots, tiling, code_levels(coder, data, tiling, None), shape)


def _separate(values: Array, header: Header) -> tuple[Array, Array]:
    """The trend's quantized knots, and the padded detail in units of the step."""
    knots = np.rint(trend.fit_trend(values, header.spacing) / header.knot_step).astype(np.int64)
    detail = trend.remove_trend(values, knots * header.knot_step, header.spacing)
    detail /= np.float32(header.step)
    return knots, _pad(detail, header.root)


def _pad(detail: Array, root: int) -> Array:
    """Mirror the detail over its far edges and fade it out, so that padding costs few bits."""
    height, width = detail.shape
    rows, columns = padded_shape((height, width), root)
    if (rows, columns) == (height, width):
        return detail
    padded = np.pad(detail, [(0, rows - height), (0, columns - width)], mode="symmetric")
    fade = (1 + np.cos(np.pi * np.minimum(np.arange(LARGEST) / _FADE, 1))) / 2
    padded[height:] *= fade[: rows - height, None]
    padded[:, width:] *= fade[: columns - width]
    return padded


def _rebuild(header: Header, knots: Array, tiling: Array, windows: Windows, shape: Shape) -> Array:
    coefficients = restore(windows, header.offsets, header.step)
    detail = synthesise(coefficients, tiling, make_bell(header.bell, header.steepness))
    return trend.add_trend(detail, knots * header.knot_step, header.spacing, shape)
