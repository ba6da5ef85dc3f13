"""The asv suite, and a side-by-side comparison with peers."""
