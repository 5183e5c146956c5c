"""Compress rasters into Zarr, and find where the value lies between two bounds."""

from rangestore.errors import RangestoreError

__version__ = "0.1.0"
__all__ = ["RangestoreError"]
