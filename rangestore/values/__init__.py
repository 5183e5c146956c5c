"""Values to integers and back. Mappings keep order, so a range of values is one of integers."""
