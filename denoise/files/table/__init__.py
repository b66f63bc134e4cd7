"""Delimited text: `text` cuts it into cells, `layout` finds the data, and `source` reads the numbers."""
