"""Values to integers and back. Every mapping keeps order, so a range of values is one of integers."""
