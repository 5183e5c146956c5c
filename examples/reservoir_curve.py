"""Dam a valley, and table the area and volume of the lake as it fills.

It needs the `plot` extra for matplotlib's sample DEM of the Jacksboro fault, Tennessee,
and writes valley.zarr, reservoir.csv and reservoir.png in the current folder.
"""

from matplotlib import cbook
from matplotlib.figure import Figure
from rasterio.transform import from_origin

import rangestore

# The western edge of this box is the dam, and the rest of it lies beyond the valley's rim.
UPSTREAM = (-84.36, 36.58, -84.26, 36.64)
CREST = 480

with cbook.get_sample_data("jacksboro_fault_dem.npz") as dem:
    heights, corner = dem["elevation"], (dem["xmin"], max(dem["ymin"], dem["ymax"]))
    grid = {"crs": "EPSG:4326", "transform": from_origin(*corner, dem["dx"], dem["dy"])}
store = rangestore.compress(heights, "valley.zarr", overwrite=True, **grid)

foot = store.lowest(bbox=UPSTREAM).iloc[0]
lake = store.query(max=CREST, bbox=UPSTREAM).connected((foot.x, foot.y))
curve = lake.levels(step=10)
curve.to_csv("reservoir.csv", index=False)
print(curve.round().to_string(index=False))

full = lake.stats()
print(
    f"A dam {CREST - foot.value:.0f} m high holds {full['volume_below_m3'] / 1e6:.0f} million m3 "
    f"under {full['area_m2'] / 1e6:.1f} km2 of water."
)

figure = Figure(layout="constrained")
axes = figure.subplots()
axes.plot(curve.volume_m3 / 1e6, curve.level, marker=".")
axes.set(xlabel="Volume (million m³)", ylabel="Water level (m)")
figure.savefig("reservoir.png")
