"""The public ways to solve a problem, the driver that runs the methods, and what a run returns."""
