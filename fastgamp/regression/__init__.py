"""Linear prediction models, which the estimators and the command line share.

The matrices, likelihoods, linear systems and solvers are the core's. This package adds:

- standardisation: `table`, `design`, `copies` and `bases`, and `encoding` for a table's columns;
- the search for a prior: `ridge`, `slab`, `collinear`, `candidates` and `choice`, or a `path`
  of penalties;
- calibration and stacking: `calibration` and `mixture`, whose figures `bayes` gives;
- stored models: `predictor`, `model`, `disclosure` and `migration`.
"""
