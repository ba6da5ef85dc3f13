"""The Gaussian linear system that the methods, the posteriors and the estimators share."""
