"""Streams that must decode to the same pixels on every CPU, for ever. Never regenerate them."""

import base64
import zlib

import numpy as np
import pytest

from rangestore.plugin import Encoded
from rangestore_pyramid import Pyramid
from tests.support import payload_of, plane_of

STREAMS = {
    "context": (
        3780340473,
        "QWACFQDsAAB9AQAA+UsAAhCAANiOS/b+59WuEwCebIpSQIx6ljVNUUCC0WLZsKnqNEQ1WcPRQJJrEYzQrXCcxwIB"
        "mD8s4u0A+bK2ULDQpVzQfQIABAgkIigQAQsLjWPfIQoj4pmYNRr9inoDCDkjqE2pbQBC5vNzmn4AQia9hwlhBoAA"
        "n4gAX8VVwSAAIgRAgB0CAADIB8ipBAAAgCAAAACggBFzBZHViXYIvtxupACOgHTBdUa7CS6tLUC0+lCl0UWIEabv"
        "E7gfLeLf19k9szhsKVAEDZ2hGjfLTrHF93HDYrVi83RVxK3cacZ+ZxXewDIGPSgPg2B1Nz8tCmoYK33MpLyxrLDx"
        "xF+b0F5GJaKHLS+tsYHYxyeUyc5ak5rQyiD49yz+JgDIbK4ZN3Jyu/Y0PzOrzkJIF9r1DZ/Nafzax1Qb+pNVl/3q"
        "dtQJppBpkB7JPVkA7VUCAAAA4YdwYGFFkMRhAv3tLAtlAF0gB7jkQU0bYFccbZGw1O49LwpVhDGrw8vcgS8ufq0N"
        "kqcpKo57dS8A0oUrlSGzFRflV4nmDwoV9PtnA+CzRTJkxuDxJ3fjxvg5sg2qJCtfnIRHF5DiLq55BAYAo+yu9dAc"
        "Fl3BarJPf7WgcShNjowYuE3U2mq+E0Z6cvvRGFLKZCpQfMwHAw3JsUzo4l9/E4iv95ZcRg8A",
    ),
    "huffman": (
        55066796,
        "DCJQAcAOAgAAAPnLnXz9zQ5y6jMBQAJA7IlhAIKguKqqB4KTVFpBuA1Lo8AHhouIJBAfUGcygLl7do97a65YmRSQ"
        "ewPmpWdb6xIElITsqffha3cRhEDyNts+H6giiGBA7pvja9utaoIAQM5k927s2T6iJI3Wecwetyj5m70K2c8KGjMJ"
        "5KfZYvS6NACQ0d3zmNjrEiEyMu0YR10iYUpkuy9jmaoAkMlGQsg+0OalSqYms7MvOKDBKiSnJPsBjKPqb9d5P8fe"
        "qziBnKmh3+omCRNIBvLsfZl7FWGSFPTGvZ/97FUESQWS9uypL9rvVUiigWT+7uXLXvVCB8KffbDkhQjMfHaPM0uC"
        "Xude0qlAss+Obi+zm1RFeukctp/16r0xtHb37I71VvqyAjC1evhSAgIglcQ/ehsrSkAApMi2rtOX7EvJf132Pq6X"
        "khc6BJCf9mdHg0vwJqnzmt2XXLW73soNv46764GdMoURg73cMsWGtXtcF1WtTAbunrufl2o2Ignh0uc+9i5/2qVn"
        "z8FrLRAggSSwPrrT1QiQABn451jtpVSdyQBOP4WY3aRSzJ0CeO6rzq/yZgBIAumzp9q6zL3kLQCQFOax2n7aZQzB"
        "gezjrrPsT//WrmfbW+O1dGUykJo92xM8W62aaknBjnV2kwZ7MwCYBPJps639WcYQyECu2X3a93QTTiADnv2xX+ws"
        "YxCmYM6DGa00yCSQHL+xN5Xmm60+HvulFgyIpPBIu822ny5jACADu/e2++50GQMiAyS7b9Belk4KJmI6bo0XAKWd"
        "KSSBL90GAukFpUgCgWSfvdvLbN1LkQQCJNNfvdxm99J86/Llc+y9Vj//HkzG4n3Z29VlP/uOTAKfJMdsu+xn35MT"
        "rjPJ1V5mu/Rn35MT3I0gubtpZelP8E5OIHsI9N4w970W798BAZh3+ld7J1mL9++AQPI6uk+Stfjz/52Ps+0F",
    ),
}


@pytest.mark.parametrize("coder", STREAMS)
def test_a_frozen_stream_decodes_as_it_did(coder):
    y, x = np.mgrid[:70, :60]
    values = (x * x + 2 * y * y) // 23 + ((x * 7 + y * 3) % 29 < 9) * 14
    plane = plane_of(values, (x - 20) ** 2 + (y - 30) ** 2 > 60)
    checksum, text = STREAMS[coder]
    decoded = Pyramid.decode(payload_of(plane, Encoded(base64.b64decode(text))))
    assert np.abs(decoded - values)[plane.valid].max() <= 9
    assert zlib.crc32(decoded[plane.valid].astype("<i4").tobytes()) == checksum
