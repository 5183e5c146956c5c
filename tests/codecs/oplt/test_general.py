"""Section 2 of the paper, against plain NumPy and SciPy."""

import numpy as np
import pytest
import scipy.fft
import scipy.linalg

from rangestore.codecs.oplt import OrderPreservingTransform
from rangestore.codecs.oplt.bases import TRANSFORMS, linear_transform
from rangestore.errors import OptionError

BLOCKS = np.random.default_rng(0).normal(300, 40, (20, 8, 8))
WEIGHTS = np.random.default_rng(1).normal(0.3, 1, 64)
FILTERS = [
    ("min", BLOCKS.min(axis=(1, 2))),
    ("max", BLOCKS.max(axis=(1, 2))),
    ("median", np.median(BLOCKS, axis=(1, 2))),
    ("mean", BLOCKS.mean(axis=(1, 2))),
    (WEIGHTS, np.array([WEIGHTS @ sorted(block.ravel()) for block in BLOCKS])),
]


@pytest.mark.parametrize("size", [8, 16])
def test_the_linear_transforms_are_the_usual_ones(size):
    dct, walsh, haar = (linear_transform(name, size) for name in TRANSFORMS)
    np.testing.assert_allclose(dct, scipy.fft.dct(np.eye(size), axis=0, norm="ortho"), atol=1e-12)
    signs = np.rint(walsh * np.sqrt(size))
    assert sorted(map(tuple, signs)) == sorted(map(tuple, scipy.linalg.hadamard(size)))
    assert np.count_nonzero(np.diff(signs), axis=1).tolist() == list(range(size))
    means, details = np.arange(size) ** 2.0, []
    while len(means) > 1:
        details = [*(means[::2] - means[1::2]) / np.sqrt(2), *details]
        means = (means[::2] + means[1::2]) / np.sqrt(2)
    np.testing.assert_allclose(haar @ np.arange(size) ** 2, [*means, *details])


@pytest.mark.parametrize("name", TRANSFORMS)
def test_lemma_2_1_a_change_of_dc_keeps_the_order(name):
    matrix = np.kron(*[linear_transform(name, 8)] * 2)
    pixels = BLOCKS[0].ravel()
    moved = np.linalg.solve(matrix, matrix @ pixels + 1234.5 * np.eye(64)[0])
    np.testing.assert_allclose(moved - pixels, 1234.5 / 8)


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize(("osf", "expected"), FILTERS)
def test_proposition_2_3(name, osf, expected):
    transform, line = OrderPreservingTransform(name, osf), linear_transform(name, 8)
    wanted = line @ BLOCKS @ line.T
    wanted[:, 0, 0] = expected
    np.testing.assert_allclose(transform.forward(BLOCKS), wanted, atol=1e-9)
    np.testing.assert_allclose(transform.inverse(wanted), BLOCKS)


@pytest.mark.parametrize("osf", ["min", WEIGHTS])
def test_corollary_3_1(osf):
    transform, delta = OrderPreservingTransform("dct", osf), np.arange(20.0) - 2
    coefficients = transform.forward(BLOCKS, delta)
    np.testing.assert_allclose(coefficients[:, 0, 0], transform.order_statistic(BLOCKS) + delta)
    np.testing.assert_allclose(transform.inverse(coefficients, delta), BLOCKS)


def test_a_quantized_block_takes_its_dc_term_from_what_is_recovered():
    transform = OrderPreservingTransform("dct", "max")
    coefficients = transform.forward(BLOCKS, step=30)
    plain = scipy.fft.dctn(BLOCKS, axes=(1, 2), norm="ortho")
    quantized = np.rint(plain / 30) * 30
    quantized[:, 0, 0] = plain[:, 0, 0]
    recovered = scipy.fft.idctn(quantized, axes=(1, 2), norm="ortho")
    np.testing.assert_allclose(transform.inverse(coefficients), recovered)
    np.testing.assert_allclose(coefficients[:, 0, 0], recovered.max(axis=(1, 2)))


def test_any_matrix_that_preserves_order_will_do():
    differences = np.eye(9) - np.eye(9, k=-1)
    transform, block = OrderPreservingTransform(differences, "median", size=3), BLOCKS[0, :3, :3]
    coefficients = transform.forward(block)
    np.testing.assert_allclose(coefficients.ravel(), [np.median(block), *np.diff(block.ravel())])
    np.testing.assert_allclose(transform.inverse(coefficients), block)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"transform": "dft"}, "Choose dct"),
        ({"transform": "haar", "size": 6}, "power of two"),
        ({"transform": np.eye(64)}, "does not preserve order"),
        ({"transform": np.ones((64, 64))}, "non-singular"),
        ({"osf": "mode"}, "Choose min"),
        ({"osf": np.eye(64)[0] - np.eye(64)[63]}, "sum is not 0"),
        ({"osf": np.ones(5)}, "64 weights"),
        ({"size": 0}, "above 0"),
        ({"size": 4}, r"\[..., 4, 4\]"),
    ],
)
def test_what_cannot_be_undone_is_refused(arguments, message):
    with pytest.raises(OptionError, match=message):
        OrderPreservingTransform(**arguments).forward(BLOCKS)
