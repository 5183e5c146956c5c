"""What a frozen store holds, in a form that JSON keeps. As a script, it prints that for each."""

import hashlib
import json
import sys
from pathlib import Path

import numpy as np

import rangestore

STORES = Path(__file__).with_name("stores")
EXPECTED = Path(__file__).with_name("expected.json")


def digest(array):
    return hashlib.sha256(array.astype(array.dtype.newbyteorder("<")).tobytes()).hexdigest()[:16]


def contents(path):
    store = rangestore.open(path)
    pixels = store.read(masked=True)
    return {
        "form": f"{store.dtype} {store.shape} {store.nodata}",
        "pixels": digest(pixels.data),
        "mask": digest(np.ma.getmaskarray(pixels)),
        "count": store.query(100, 300).count(),
        "place": [store.crs and store.crs.to_epsg(), *(store.transform or ())[:6]],
    }


if __name__ == "__main__":
    json.dump({path.stem: contents(path) for path in STORES.glob("*.zip")}, sys.stdout)
