"""A query's polygons: as objects, as GeoJSON and as a GeoPackage."""
