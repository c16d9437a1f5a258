"""Text becomes columns: parsing, R's functions, splines and levels."""
