"""Iterative linear algebra on functions of a vector. It knows no matrix and no model."""
