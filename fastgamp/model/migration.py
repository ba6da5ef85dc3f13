"""The names that pickled estimators of the first release look up in `fastgamp.model`."""

from fastgamp.model import base

Learn = base.Learn
_rebuild = base.rebuild
