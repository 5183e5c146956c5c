"""What a user who has the manual's plugin does. `test_outside_plugin.py` runs it and checks."""

import json
from pathlib import Path

import numpy as np
import xarray
import zarr

import rangestore


def compress_and_read(name, values, **options):
    path = f"{name}.zarr"
    store = rangestore.compress(values, path, **options)
    np.savez(
        f"{name}.npz",
        rangestore=store.read(),
        mask=store.query(400, 600).mask().values,
        zarr=zarr.open(path)["data"][:],
        xarray=xarray.open_zarr(path)["data"].values,
    )


heights = np.load("heights.npy")
compress_and_read("named", heights, codec="twist", codec_options={"level": "9"}, chunks=128)
compress_and_read("version_2", heights, codec="twist", zarr_format=2)
compress_and_read("chosen", heights, effort="max")

floats = np.where(heights % 50, heights * np.float32(np.pi), np.nan)
np.save("floats.npy", floats)
for codec in "twist", "coarse":
    compress_and_read(codec, floats, codec=codec, max_error=2)

refusals = {}
for codec, options in ("twist", {"level": 10}), ("misnamed", {}), ("absent", {}):
    try:
        rangestore.compress(heights, "refused.zarr", codec=codec, codec_options=options)
    except rangestore.RangestoreError as error:
        refusals[codec] = str(error)
Path("refusals.json").write_text(json.dumps(refusals))
