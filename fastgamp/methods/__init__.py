"""The methods that solve a problem, a file or a folder each. These names are their contract."""

from fastgamp.methods.base import Messages, Method, Need, Snapshot, can_run, missing
from fastgamp.methods.problem import Problem, Start, State, StepsizeRule, begin
