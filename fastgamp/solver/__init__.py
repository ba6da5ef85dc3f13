"""The front door: the options, the driver of all methods, and what a run returns."""
