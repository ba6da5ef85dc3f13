"""Solves a batch: b independent problems, each with its own matrix.

`posing` checks the arguments, and decides whether the compiled loop can serve them. `loop` is that
loop, `run` takes the problems along their route, and `result` reports on them. What the loop cannot
serve runs as b ordinary problems.
"""
