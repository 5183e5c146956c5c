import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rangestore.entropy import range_coder, tans
from rangestore.entropy.fields import FieldReader, FieldWriter
from rangestore.entropy.golomb import pack_numbers, unpack_numbers
from rangestore.entropy.tables import read_tables
from rangestore.errors import RangestoreError
from rangestore.kernels import lanes
from rangestore.kernels.bits import padded
from rangestore.kernels.compile import kernel
from rangestore.kernels.lanes import LANES


def entropy_bytes(numbers):
    counts = np.unique(numbers, return_counts=True)[1]
    return -(counts * np.log2(counts / counts.sum())).sum() / 8


@given(st.lists(st.integers(-(2**63), 2**63 - 1) | st.integers(-70000, 70000) | st.just(0)))
def test_any_numbers_pack(numbers):
    packed = pack_numbers(numbers)
    unpacked, end = unpack_numbers(padded(b"x" + packed), 1, len(numbers))
    assert (unpacked.tolist(), end) == (numbers, len(packed) + 1)


@kernel
def _read_streams(data, starts, entries, bits, contexts, out):
    for stream in range(len(out)):
        state, position = tans.start_stream(data, starts[stream], bits)
        for at in range(out.shape[1]):
            if contexts[stream, at] != tans.SKIP:
                context = np.int64(contexts[stream, at])
                out[stream, at], state, position = tans.read_number(
                    data, entries, bits, context, state, position
                )


@kernel
def _read_in_lanes(data, starts, entries, bits, contexts, out):
    reader = tans.start_lanes(data, lanes.load(starts, 0), bits)
    for at in range(0, out.size, LANES):
        context = lanes.load(contexts, at)
        active = context != tans.SKIP
        table = (context & active) << bits
        number, reader = tans.read_lanes(data, entries, table, active, reader)
        lanes.store(out, at, number)


@pytest.mark.parametrize("state_bits", [7, 10, 12])
@pytest.mark.parametrize("length", [1, 900])
def test_tans_streams_read_back_singly_and_in_lanes(state_bits, length):
    rng = np.random.default_rng(1)
    contexts = rng.choice(np.uint8([0, 1, 2, 3, 5, tans.SKIP]), (LANES, length))
    contexts[3] = tans.SKIP
    scale = np.zeros(256)
    scale[:6] = 0, 2, 300, 1e6, 0, 2e9
    numbers = np.minimum(rng.exponential(scale[contexts]), 2**32 - 1).astype(np.uint32)
    starts = np.arange(LANES + 1) * length
    described, data, lengths = tans.encode_streams(
        numbers.ravel(), contexts.ravel(), starts, 6, state_bits
    )
    tables, end = read_tables(padded(described), 0, 6)
    assert (end, lengths[3], lengths.sum()) == (len(described), 0, len(data))
    given = padded(data), np.int32(lengths.cumsum() - lengths), tables.entries, state_bits
    singly, together = np.zeros_like(numbers), np.zeros((length, LANES), np.uint32)
    _read_streams(*given, contexts, singly)
    _read_in_lanes(*given, np.ascontiguousarray(contexts.T, np.int32), together)
    np.testing.assert_array_equal(singly, numbers)
    np.testing.assert_array_equal(together.T, numbers)


@pytest.mark.parametrize("scale", [0.5, 3, 200])
def test_tans_comes_close_to_the_entropy(scale):
    numbers = np.random.default_rng(2).exponential(scale, 200_000).astype(np.uint32)
    coded = tans.encode_streams(numbers, np.zeros(len(numbers), np.uint8), [0, len(numbers)], 1)
    assert len(coded[0]) + len(coded[1]) < 1.005 * entropy_bytes(numbers)


@kernel
def _code_numbers(coder, data, models, numbers):
    for at in range(len(numbers)):
        numbers[at] = range_coder.code_number(coder, data, models, np.int64(0), numbers[at])


@pytest.mark.parametrize(("scale", "count"), [(0.3, 50_000), (4, 50_000), (1e9, 50), (1, 0)])
def test_range_coder_reads_back_near_the_entropy(scale, count):
    numbers = np.random.default_rng(3).exponential(scale, count).astype(np.int64)
    coder, data = range_coder.start_encoding(), np.empty(100_000, np.uint8)
    _code_numbers(coder, data, range_coder.new_models(range_coder.NUMBER_MODELS), numbers.copy())
    stream = padded(range_coder.finish_encoding(coder, data))
    read, models = np.zeros_like(numbers), range_coder.new_models(range_coder.NUMBER_MODELS)
    _code_numbers(range_coder.start_decoding(stream), stream, models, read)
    np.testing.assert_array_equal(read, numbers)
    assert count < 100 or len(stream) < 1.03 * entropy_bytes(numbers)


def test_a_field_is_written_only_if_it_can_be_read():
    fields = FieldWriter()
    fields.unsigned(2**64 - 1)
    fields.signed(-(2**63))
    reader = FieldReader(bytes(fields))
    assert (reader.unsigned(), reader.signed()) == (2**64 - 1, -(2**63))
    for write, number in (fields.unsigned, -1), (fields.unsigned, 2**64), (fields.signed, 2**63):
        with pytest.raises(RangestoreError, match="cannot hold"):
            write(number)


def test_a_context_with_one_small_number_gets_no_long_token():
    """One such token would keep a whole chunk from the fast kernels."""
    numbers, contexts = np.array([3], np.uint32), np.zeros(1, np.uint8)
    description, _, _ = tans.encode_streams(numbers, contexts, np.array([0, 1]), 1)
    entries = read_tables(padded(description), 0)[0].entries
    assert (entries >> 4 & 63).max() <= 13
