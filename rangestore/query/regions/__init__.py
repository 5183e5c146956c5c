"""Connected regions and their outlines: label each chunk alone, then join labels across seams."""
