"""All of a store but its chunks: Zarr documents, conventions and the record of the index."""
