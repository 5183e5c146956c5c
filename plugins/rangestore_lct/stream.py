"""A plane to bytes and back: the trend's knots, the quadtrees, then the levels."""

from __future__ import annotations

import numpy as np

from rangestore.plugin import Approximation, Array, Shape, range_coder
from rangestore_lct import trend
from rangestore_lct.bells import make_bell
from rangestore_lct.cosines import analyse, synthesise
from rangestore_lct.header import HEADER_BYTES, Header, read_header, write_header
from rangestore_lct.padding import make_sparse, pad
from rangestore_lct.quantizer import centroid_offsets, restore
from rangestore_lct.scan import code_levels
from rangestore_lct.tiling import code_tiling, padded_shape, uniform_tiling
from rangestore_lct.windows import Windows


def write_plane(values: Array, valid: Array | None, header: Header, tiling: Array) -> Approximation:
    """Code float64 values in a given basis. The header's spacing and offsets are set here."""
    shape: Shape = values.shape[0], values.shape[1]
    bell = make_bell(header.bell, header.steepness)
    # Small windows leak the most, and large ones gain nothing from a dense trend.
    header = header._replace(spacing=2 * int(np.quantile(tiling, 0.3, method="lower")))
    knots, detail = separate(values, header)
    if valid is not None or detail.shape != shape:
        make_sparse(detail, np.ones(shape, bool) if valid is None else valid, tiling, bell)
    coefficients = analyse(detail, tiling, bell)
    coder, data = range_coder.start_encoding(), np.empty(8 * detail.size + 64, np.uint8)
    trend.code_knots(coder, data, knots)
    code_tiling(coder, data, tiling, header.root, header.smallest)
    windows = code_levels(coder, data, tiling, coefficients)
    header = header._replace(offsets=centroid_offsets(coefficients, windows))
    stream = write_header(header) + range_coder.finish_encoding(coder, data)
    return Approximation(stream, _rebuild(header, knots, tiling, windows, shape))


def read_plane(data: Array, shape: Shape) -> Array:
    header, data = read_header(data), data[HEADER_BYTES:]
    coder = range_coder.start_decoding(data)
    knots = np.zeros(trend.knot_grid(shape, header.spacing), np.int64)
    trend.code_knots(coder, data, knots)
    tiling = uniform_tiling(padded_shape(shape, header.root), header.root)
    code_tiling(coder, data, tiling, header.root, header.smallest)
    return _rebuild(header, knots, tiling, code_levels(coder, data, tiling, None), shape)


def separate(values: Array, header: Header) -> tuple[Array, Array]:
    """The trend's quantized knots, and the padded detail in units of the step."""
    knots = np.rint(trend.fit_trend(values, header.spacing) / header.knot_step).astype(np.int64)
    detail = trend.remove_trend(values, knots * header.knot_step, header.spacing)
    detail /= np.float32(header.step)
    return knots, pad(detail, header.root)


def _rebuild(header: Header, knots: Array, tiling: Array, windows: Windows, shape: Shape) -> Array:
    coefficients = restore(windows, header.offsets, header.step)
    detail = synthesise(coefficients, tiling, make_bell(header.bell, header.steepness))
    return trend.add_trend(detail, knots * header.knot_step, header.spacing, shape)
