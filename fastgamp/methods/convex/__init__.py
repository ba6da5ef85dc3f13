"""The optimum of a convex problem, by a proximal Newton method.

Scaling A's columns or y, with the models to match, changes no answer.

- `method` is what the driver steps. A step is one of `newton` or, if a model has been replaced by
  its envelope, one round of `multipliers`. `recession` notices that there is no optimum, and
  `variances` gives GAMP's variances at one.
- `objective` splits the negative log-posterior into smooth terms and one of `penalties`, and
  `point` holds its derivatives at an x.
- `newton` minimises a quadratic model, and then makes a `line_search`. Without a nonsmooth penalty
  the model is a system of `fastgamp.gaussian`. With one it is minimised on a `working_set`, whose
  `hessians` have three forms. The `builder` chooses one, and takes sparse `columns` from a copy.
  The lasso's path shares those four modules.
- `real_form` restates a complex problem whose likelihood has a curvature for each part of z.
- `proximal` is a method of its own, for a prior that is a proximal function of the whole vector.
"""
