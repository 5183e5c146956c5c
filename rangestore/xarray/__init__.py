"""The xarray engine and the `.rangestore` accessor. Importing this package loads no library."""
