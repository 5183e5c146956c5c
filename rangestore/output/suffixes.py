"""The endings by which a file's name chooses its format."""

GEOTIFF_SUFFIXES, NIFTI_SUFFIXES = (".tif", ".tiff"), (".nii", ".nii.gz")
RASTER_SUFFIXES = GEOTIFF_SUFFIXES + NIFTI_SUFFIXES
VECTOR_SUFFIXES = ".geojson", ".json", ".gpkg"
PICTURE_SUFFIXES = ".png", ".jpg", ".jpeg", ".svg", ".pdf"
QUERY_SUFFIXES = RASTER_SUFFIXES + VECTOR_SUFFIXES + PICTURE_SUFFIXES
TABLE_SUFFIXES = ".csv", ".json"
