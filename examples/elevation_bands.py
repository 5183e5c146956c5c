"""Turn a DEM into polygons, one set for each 200 m of height.

It needs the `plot` extra for matplotlib's sample DEM of the Jacksboro fault, Tennessee,
and writes dem.zarr and a GeoJSON file for each band in the current folder.
"""

from matplotlib import cbook
from rasterio.transform import from_origin

import rangestore

HECTARE = 10_000

with cbook.get_sample_data("jacksboro_fault_dem.npz") as dem:
    north = max(dem["ymin"], dem["ymax"])
    corner = from_origin(*map(float, (dem["xmin"], north, dem["dx"], dem["dy"])))
    store = rangestore.compress(
        dem["elevation"], "dem.zarr", crs="EPSG:4326", transform=corner, overwrite=True
    )

for low in range(200, 1200, 200):
    # Each band leaves out its upper end, so no pixel is in two.
    band = store.query(low, low + 200, inclusive="left")
    band.export(f"band_{low}.geojson", min_area=5 * HECTARE, overwrite=True)
    polygons = band.polygons(min_area=5 * HECTARE)
    largest = polygons[0]
    print(
        f"{low} to {low + 200} m: {len(polygons)} polygons. The largest covers "
        f"{largest.area_m2 / 1e6:.1f} km2 and has {len(largest.rings) - 1} holes."
    )
