"""The iteration, its damping and stopping rules, and what it returns."""
