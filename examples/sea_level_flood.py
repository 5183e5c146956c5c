"""Raise the sea around Vancouver Island, and find the land that it reaches.

Low ground behind a ridge stays dry, so the flood starts from a point in the Pacific.
It needs the `plot` extra for matplotlib's sample of heights and depths, which is coarse,
and writes coast.zarr and sea.geojson in the current folder.
"""

import pyproj
from matplotlib import cbook
from rasterio.transform import from_origin

import rangestore

PACIFIC = (-125.8, 48.2)

# The sample is a regular grid in the Mercator projection.
with cbook.get_sample_data("topobathy.npz") as sample:
    heights, longitudes, latitudes = sample["topo"][::-1], sample["longitude"], sample["latitude"]
mercator = pyproj.Transformer.from_crs("EPSG:4326", "EPSG:3857", always_xy=True)
(west, east), (south, north) = mercator.transform(longitudes[[0, -1]] - 360, latitudes[[0, -1]])
dx, dy = (east - west) / (len(longitudes) - 1), (north - south) / (len(latitudes) - 1)
corner = from_origin(west - dx / 2, north + dy / 2, dx, dy)
store = rangestore.compress(
    heights, "coast.zarr", crs="EPSG:3857", transform=corner, overwrite=True
)

today = store.query(max=0).connected(PACIFIC, crs="EPSG:4326").area()
for rise in 2, 5, 10:
    low = store.query(max=rise)
    sea = low.connected(PACIFIC, crs="EPSG:4326")
    flooded, spared = (sea.area() - today) / 1e6, (low.area() - sea.area()) / 1e6
    print(f"+{rise} m floods {flooded:,.0f} km2. Another {spared:,.0f} km2 is as low, but cut off.")

deepest = float(sea.depth().max())
print(f"The sea then holds {sea.volume() / 1e9:,.0f} km3, and is up to {deepest:,.0f} m deep.")
sea.export("sea.geojson", overwrite=True)
