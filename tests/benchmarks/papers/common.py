"""Test images, the JPEG 2000 peer, and rate-distortion plots."""

import imagecodecs
import numpy as np
from matplotlib.figure import Figure

from rangestore.codecs.infill import fill_voids
from tests.benchmarks.measuring import read_raster


def image(data, name):
    return imagecodecs.imread(data / "images" / f"{name}.png")


def terrain_crop(data, name="N45E006.hgt", side=512):
    """The middle of an SRTM tile as uint16, voids filled in and counted from its lowest point."""
    values, valid = read_raster(data / "dem" / name)
    start = (len(values) - side) // 2
    window = np.s_[start : start + side, start : start + side]
    filled = fill_voids(values[window].astype(np.int32), valid[window])
    return (filled - filled.min()).astype(np.uint16)


def peak_of(original):
    """255 for an 8-bit image, and the range of anything else."""
    return 255.0 if original.dtype == np.uint8 else float(np.ptp(original))


def psnr(original, decoded):
    error = np.mean((original.astype(np.float64) - decoded) ** 2)
    return 10 * np.log10(peak_of(original) ** 2 / error) if error else np.inf


def jpeg2000_curve(original, levels=range(20, 72, 3)):
    """Bit/px and PSNR of OpenJPEG with the 9/7 wavelet, as a bare codestream."""
    bits = 8 * original.itemsize
    shift = 20 * np.log10((2**bits - 1) / peak_of(original))
    points = []
    for level in levels:
        stream = imagecodecs.jpeg2k_encode(
            original, level=level + shift, codecformat="j2k", reversible=False
        )
        decoded = imagecodecs.jpeg2k_decode(stream)
        points.append((8 * len(stream) / original.size, psnr(original, decoded)))
    return [point for point in points if np.isfinite(point[1])]


def psnr_at(curve, rate):
    """Interpolated along a curve of (bit/px, PSNR), in the logarithm of the rate."""
    rates, qualities = np.array(sorted(curve)).T
    return float(np.interp(np.log(rate), np.log(rates), qualities, left=np.nan, right=np.nan))


def plot_curves(path, panels, most_bits=None):
    """`panels` maps a title to its curves by label. A paper's figures are drawn as crosses."""
    figure = Figure(figsize=(4.2 * len(panels), 3.6), layout="constrained")
    for axes, (title, curves) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        for label, curve in curves.items():
            shown = sorted(point for point in curve if most_bits is None or point[0] <= most_bits)
            style = "kx" if label.lower().startswith("paper") else ".-"
            axes.plot(*np.array(shown).reshape(-1, 2).T, style, label=label, linewidth=1.2)
        axes.set(title=title, xlabel="bit/px", ylabel="PSNR, dB")
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8)
    figure.savefig(path, dpi=90)
