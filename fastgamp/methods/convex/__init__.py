"""The optimum of a convex problem, by Newton's method."""
