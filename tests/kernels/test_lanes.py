import numpy as np

from rangestore.kernels import lanes
from rangestore.kernels.compile import kernel
from rangestore.kernels.lanes import LANES


@kernel
def _arithmetic(a, b, out):
    x, y = lanes.load(a, 0), lanes.load(b, 0)
    lanes.store(out, 0 * LANES, x * y + 3 - x)
    lanes.store(out, 1 * LANES, lanes.select(x < y, lanes.minimum(x, 5), y ^ x))
    lanes.store(out, 2 * LANES, lanes.unsigned_shift(x, y & 63))
    lanes.store(out, 3 * LANES, lanes.gather(a, y & (LANES - 1)))
    lanes.store(out, 4 * LANES, lanes.floor_to_int(lanes.to_float(x >> 12) * 0.25))
    return lanes.lane_bits(x > 0)


@kernel
def _transpose(source, target):
    lanes.transpose(source, 1, source.shape[1], target, 0, LANES)


@kernel
def _in_shorts(a, b, places, out):
    x, y = lanes.pack(lanes.load_wide(a, 0)), lanes.pack(lanes.load_wide(b, 0))
    lanes.store(out, 0, lanes.interleave(lanes.saturating_add(x, y), 0))
    lanes.store(out, len(a), lanes.interleave(x, y >> 20))
    lanes.store(places, 0, y & len(a) - 1)
    for half in range(0, len(a), LANES):
        lanes.store(out, 2 * len(a) + half, lanes.look_up(a, places, half))


def test_packed_lanes_clamp_and_come_back_in_order():
    a, b = np.random.default_rng(0).integers(-50_000, 50_000, (2, 2 * LANES), dtype=np.int32)
    out = np.empty((3, len(a)), np.int32)
    _in_shorts(a, b, np.empty(len(a), np.uint16), out)
    x, y = (each.clip(-32768, 32767) & 0xFFFF for each in (a, b))
    np.testing.assert_array_equal(out, [np.minimum(x + y, 65535), x | b >> 31 << 16, a[y % len(a)]])


def test_lanes_agree_with_numpy():
    a, b = np.random.default_rng(0).integers(-(2**31), 2**31, (2, LANES), dtype=np.int32)
    out = np.empty((5, LANES), np.int32)
    positive = _arithmetic(a, b, out)
    expected = [
        a * b + 3 - a,
        np.where(a < b, np.minimum(a, 5), a ^ b),
        (a.view(np.uint32).astype(np.int64) >> (b & 63)).astype(np.int32),
        a[b & (LANES - 1)],
        a >> 14,
    ]
    np.testing.assert_array_equal(out, expected)
    assert positive == sum(1 << lane for lane in range(LANES) if a[lane] > 0)


def test_transpose_takes_a_square_from_a_wider_array():
    source = np.arange(LANES * (LANES + 3), dtype=np.int32).reshape(LANES, -1)
    target = np.empty((LANES, LANES), np.int32)
    _transpose(source, target)
    np.testing.assert_array_equal(target, source[:, 1 : LANES + 1].T)
