"""Damped GAMP, and PDHG as its special case. `algorithm` has it as the paper does."""
