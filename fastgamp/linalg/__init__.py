"""Linear algebra on plain arrays and functions. It knows no `Matrix` and no model."""
