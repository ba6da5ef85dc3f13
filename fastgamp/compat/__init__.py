"""Stand-ins for other packages, which keep their interfaces and run on this solver."""
