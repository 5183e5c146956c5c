"""The Zarr store: where chunks lie, the metadata around them, and the chunk table."""
