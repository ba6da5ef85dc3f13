"""One precision for all of x, by a rotation."""
