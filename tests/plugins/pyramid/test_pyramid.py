"""The codec as its callers see it."""

from dataclasses import replace

import numpy as np
import pytest

from rangestore import numcodecs
from rangestore.plugin import SLACK, DamageError, OptionError, padded
from rangestore_pyramid import Pyramid, decoding
from tests.support import payload_of, plane_of, round_trip, terrain, voids

PAPER = Pyramid(interpolator="median", steps="pictorial", coder="huffman")
CODECS = [
    Pyramid(),
    PAPER,
    Pyramid(interpolator="cubic", steps="graphical", levels=1),
    Pyramid(interpolator="linear", levels=13),
    Pyramid(coder="huffman"),
]


def rough(shape, relief=3000):
    return terrain(shape, relief=relief) + np.random.default_rng(2).normal(0, 2, shape)


@pytest.mark.parametrize("codec", CODECS, ids=repr)
@pytest.mark.parametrize("shape", [(1, 1), (1, 70), (67, 1), (2, 3), (33, 32), (129, 191)])
@pytest.mark.parametrize("tolerance", [0, 1, 7, 400])
def test_any_shape_keeps_any_bound(codec, shape, tolerance):
    round_trip(codec, plane_of(rough(shape), tolerance=tolerance))
    valid = ~voids(shape, share=0.6)
    round_trip(codec, plane_of(rough(shape) - 2**29, valid, tolerance=tolerance, cell_size=8))


@pytest.mark.parametrize("codec", CODECS, ids=repr)
@pytest.mark.parametrize("tolerance", [0, 1, 7, 1001, 2**24 + 1, 2**30 - 1])
def test_the_widest_values_keep_the_bound(codec, tolerance):
    rng = np.random.default_rng(0)
    low, high = (-(2**30), 2**30) if tolerance else (-(2**31), 2**31 - 1)
    for values in rng.choice([low, high, 0], (70, 70)), rng.integers(low, high, (70, 70)):
        round_trip(codec, plane_of(values, tolerance=tolerance))


@pytest.mark.parametrize("effort", ["fast", "default", "max"])
@pytest.mark.parametrize("steps", ["terrain", "designed"])
def test_every_effort_keeps_the_bound(effort, steps):
    plane = plane_of(rough((60, 300)), ~voids((60, 300)), tolerance=3, effort=effort)
    round_trip(Pyramid(steps=steps), plane)


def test_a_design_needs_no_valid_pixel_in_its_windows():
    valid = np.zeros((9, 300), bool)
    valid[:, 280:] = True
    round_trip(replace(PAPER, steps="designed"), plane_of(rough(valid.shape), valid, step=9.0))


@pytest.mark.parametrize("codec", [Pyramid(), PAPER, replace(PAPER, steps="graphical")], ids=repr)
def test_size_falls_smoothly_with_the_step(codec):
    values = terrain((192, 192), relief=255) + np.random.default_rng(0).normal(0, 4, (192, 192))
    steps = 1.1 ** np.arange(28)
    sizes = np.array([round_trip(codec, plane_of(values, step=s))[0].size for s in steps])
    assert (sizes[1:] < 1.01 * sizes[:-1]).all()
    assert (sizes[1:] > 0.7 * sizes[:-1]).all()
    assert sizes[-1] < sizes[0] / 3


def test_flat_ground_is_nearly_free():
    values = np.zeros((512, 512))
    assert round_trip(Pyramid(), plane_of(values))[0].size < 64
    values[:64, :64] = rough((64, 64), 100)
    alone = Pyramid().encode(plane_of(values[:72, :72], tolerance=1)).size
    assert round_trip(Pyramid(), plane_of(values, tolerance=1))[0].size < alone + 200


def test_voids_cost_no_bits_whatever_they_hold():
    values, valid = rough((256, 256)), ~voids((256, 256), share=0.5)
    plane = plane_of(values, valid, tolerance=1)
    other = replace(plane, values=np.where(valid, plane.values, plane.values.max()))
    assert Pyramid().encode(plane).body == Pyramid().encode(other).body
    assert (
        Pyramid().encode(plane).size < 0.56 * Pyramid().encode(plane_of(values, tolerance=1)).size
    )


def test_each_step_past_the_paper_pays_on_terrain():
    plane = plane_of(terrain((256, 256), relief=4000), tolerance=7)
    codecs = PAPER, Pyramid(interpolator="median"), Pyramid(interpolator="cubic"), Pyramid()
    sizes = [codec.encode(plane).size for codec in codecs]
    assert sizes == sorted(set(sizes), reverse=True)


@pytest.mark.parametrize("codec", CODECS, ids=repr)
@pytest.mark.parametrize("stride", [1, 2, 3, 4, 12, 16, 64, 1024])
def test_a_reduced_read_is_a_subsample(codec, stride):
    plane = plane_of(rough((131, 150)), ~voids((131, 150)), tolerance=4)
    payload = payload_of(plane, codec.encode(plane))
    whole = codec.decode(payload)
    np.testing.assert_array_equal(codec.decode_reduced(payload, stride), whole[::stride, ::stride])


def test_a_reduced_read_touches_only_coarse_levels(monkeypatch):
    plane = plane_of(rough((128, 128)), tolerance=1)
    payload, strides, sweep = payload_of(plane, Pyramid().encode(plane)), set(), decoding.sweep

    def watched(mode, frame, level, *rest):
        strides.add(level.stride)
        sweep(mode, frame, level, *rest)

    monkeypatch.setattr(decoding, "sweep", watched)
    Pyramid.decode_reduced(payload, 8)
    assert strides == {8, 16}


@pytest.mark.parametrize("codec", [Pyramid(), PAPER], ids=repr)
def test_damage_gives_a_plane_or_an_error(codec):
    plane = plane_of(rough((45, 70), 300), ~voids((45, 70)), tolerance=6)
    payload = payload_of(plane, codec.encode(plane))
    body = payload.body[:-SLACK]
    for length in range(len(body)):
        with pytest.raises(DamageError):
            codec.decode(replace(payload, body=padded(body[:length])))
    refused = 0
    for bit in range(8 * 150):
        changed = padded(body)
        changed[bit >> 3] ^= 1 << (bit & 7)
        try:
            assert codec.decode(replace(payload, body=changed)).shape == plane.shape
        except DamageError:
            refused += 1
    assert refused


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"interpolator": "sinc"}, "interpolator='sinc'.*median"),
        ({"steps": 3}, "steps=3.*pictorial"),
        ({"coder": "Huffman"}, "coder='Huffman'.*huffman"),
        ({"levels": 14}, "levels=14.*13"),
        ({"levels": 2.5}, "levels=2.5"),
        ({"levels": 5, "coder": "huffman"}, "3 levels"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(OptionError, match=message):
        Pyramid(**options)


def test_default_effort_tries_it_only_at_low_lossy_rates():
    assert Pyramid.candidates("default", 0.8, False) == [Pyramid()]
    assert not Pyramid.candidates("default", 5.0, False)
    assert not Pyramid.candidates("default", 0.8, True)
    assert not Pyramid.candidates("fast", 0.8, False)
    assert Pyramid.candidates("max", 5.0, True)


def test_auto_takes_it_for_smooth_floats_under_a_bound():
    values = terrain((300, 300), relief=40).astype(np.float32)
    stream = numcodecs.Auto(max_error=0.5).encode(values)
    assert stream == numcodecs.Pyramid(max_error=0.5).encode(values)
    assert len(stream) < len(numcodecs.Predictive(max_error=0.5).encode(values)) * 0.8
    assert np.abs(numcodecs.Auto().decode(stream) - values).max() <= 0.5


@pytest.mark.parametrize("bpp", [0.15, 1, 3])
def test_a_rate_is_met(bpp):
    values = rough((256, 256)).astype(np.int16)
    stream = numcodecs.Pyramid(bpp=bpp).encode(values)
    assert 8 * len(stream) / values.size == pytest.approx(bpp, rel=0.03)
