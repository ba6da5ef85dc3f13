"""Linear prediction models on `solve`, which the estimators and the command line share."""
