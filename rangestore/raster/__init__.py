"""What a raster is, apart from its pixels: shape, meaning of values, and place."""
