"""The optimum of a convex problem, by Newton's method.

Scaling A's columns or y, with the models to match, changes no answer.

- Conjugate gradients scale only the columns whose curvature is well above the prior's, which keeps
  the many light columns in one cluster of eigenvalues.
- FISTA replaces coordinate descent where the columns cannot be copied, or their Gram matrix would
  cost too much. With norms of groups or of complex entries, Newton steps finish it.
- With envelopes, one update of the multipliers counts as an iteration.
- With several classes the Hessian has the terms between them, and is used only through products.

From the outside in: `method`, `multipliers` and `recession` make an iteration; `newton` and `lines`
a step; `algebra`, `hessians` and `faces` solve a model; and the rest is the objective.
"""
