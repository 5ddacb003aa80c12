"""A file as bytes, lines and rows of cells."""
