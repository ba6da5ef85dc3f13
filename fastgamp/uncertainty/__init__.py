"""The uncertainty that a run leaves."""
