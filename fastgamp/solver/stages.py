"""One stage of a route: a method, and the terms on which it runs."""

from typing import NamedTuple


class RouteStage(NamedTuple):
    """A method, and the events on which the next one takes over.

    A failed step and a stall always are such events. So is a poor answer, if a rival is next.
    """

    method: str
    min_theta: float = 0.0  # it ends if its next step needs a smaller theta_s
    ends_if_slow: bool = True
    ends_if_short: bool = False  # that is, if what it has learned is short of the best evidence
    residual_factor: float = 1.0  # its residuals count so many times, which tightens `tol`
    attempt: int = 0  # above 0, it starts from a spectral start of its own

    is_rival: bool = False  # whether its answer must stand comparison with the one before
    budget: float = 0.0  # the least work that it may do before it must show its worth
    wait: float = 0.0  # the work that a run does before a method that is merely slow gives way
    least_work: float = 0.0  # and that without which this one does not start at all

    @property
    def label(self) -> str:
        """Its name in a checkpoint."""
        return f"{self.method} {self.attempt}" if self.attempt else self.method


Route = tuple[RouteStage, ...]
