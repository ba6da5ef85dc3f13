"""The optimum of a convex problem, by implicit steps."""
