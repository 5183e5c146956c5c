"""Codecs: integers in, bytes out. They know nothing of Zarr, dtypes or geography."""
