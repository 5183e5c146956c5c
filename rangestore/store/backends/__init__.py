"""Bytes by key: in a folder, at a URL, in a zip file or in any Zarr store."""
