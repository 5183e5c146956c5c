"""Streams that must decode to the same pixels on every CPU, for ever. Never regenerate them."""

import base64
import zlib

import pytest

from rangestore.plugin import padded
from rangestore_peak import Peak

STREAMS = {
    "none": (
        507773409,
        "AYBUAaDZCv////7///8H/OC0XKtZMnn9RDW22rYnvA7pzL520tLmxMGKJ9LxY3skfxzncyfaTf0YllLAb/DLKvXX"
        "QRUAXnSR9fSKojdJFCamu3s0OYZKo8X1qi3YFSDUjFF0st2hTmmvghuZgcCgok1k7fu1J5HkE8UyFUWrn3GoTtIx"
        "IKswMtIDMejaXnPVCMXYD3bczdRXEK+gfMomc3YWKJWrVyg82k/vKUiqoqy5QDDiDZGsDEKHopYVfUB2x5l6qMZc"
        "8DN/bizPvgIVGaeZ6IPTTZpa9hI6CyJf3hj2JLf08yn1v80eIoPsl5JcNC4hEDRBOS2GktKGKuNKAwf8TQRhZDeV"
        "rXXZB2T1ux/WARZZA4i7Z8glohnDpCA3TCMR6e1D9QOXTQ8vP/chJRKEENer3r5IhT57b6VKFjsAAADJTWzGZzvr"
        "pyqoCVZ0dLcXwNOaWGFEjUYnWXyx4dMAAAAAAAAAAAIVzLkv4ZnHFF2H2fcGMp9KqHA0lPlEWTjsL/A=",
    ),
    "all": (
        2089330666,
        "APIAnBjg1AP////+////ieYiIR9pk/eI9khGX1G5uajPJSBnSMu44vn+vRBvtiXwud/QEXGPqW0nzQUTtei5hcqe"
        "iGEK1dHxRRsuNq+Zp1AzQGjXx47/Qmlbv5NeYJbQWF5+ZNli4JLjPAqAw8FxdqLh3YZfjHTatmZoEOsmp/he6vDV"
        "FWQR+A1YatQmMito91Qq6gcwfIXNEGUWV0jfJkUoVRNHAUhHFSqJ6WhdAs3+88SSEpDgQIN8zvyuoIQu9YOEFLA7"
        "DL+bVX3oL1Vh5kWkFt91VqQZB0GEB7qlG9JPJtFEPRSzEIqEmq/KBZEBXmdyiKFnuXPKF/bzj7Cx///X3qhQ9Q14"
        "86MkbvP3g9CQ6rR22gDOw3vEEDxl8WYhf/qofRT1bbvGqjVy5XTWFMczAYY4NPxMeUXY5WHXumPHErvuFcY+GDkZ"
        "t6MUlP5siGiXELQoMlxDt8XSvX2faW+L0b4dM2rjpyY+vaZHC0Y0c8YZOv6fvI5w1IECWTQpzi0XNCCLm4hqQpGD"
        "ilm5xQYUGsu+9FGDnX0g+4feBBs2iEK2Yuu7REbRuv/D3iQTV4rPzI5J2glnn1+5NksAAAAAAAAAPC/GlT7Nj1qE"
        "sKUHABMlBWFposH48nxoRvRaG8pydoHZ0rI0ohbvskbyUntwjc8GUvZMCYzXnp3n7gAD/2XQbgSz05US1ziBXUVl"
        "elWmY/NybuydlrI/IFYAAAAAAAAAAAE7Fnopi0KnV9Fu8K+mAcMvWqT2XzPp0Gsqt1VpZgjE6O7fl7G7pkcRTwdA"
        "tCUBMn+otxHwz7BMRvc5aIJvUsNjLMCk9IhJ7/MFshrUaUqJwRDjpfQ=",
    ),
}


@pytest.mark.parametrize("peaks", STREAMS)
def test_a_frozen_stream_decodes_as_it_did(peaks):
    checksum, text = STREAMS[peaks]
    decoded = Peak.reconstruct(padded(base64.b64decode(text)), (37, 42))
    assert zlib.crc32(decoded.astype("<i4").tobytes()) == checksum
