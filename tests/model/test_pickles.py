"""A pickled model names only public paths, and those of earlier releases still load."""

import copy
import io
import pickle

import numpy as np
import pytest

import fastgamp as fg
from fastgamp import likelihoods, priors
from tests.support.catalogue import LIKELIHOODS, PRIORS

Z = np.array([0.3, -1.2, 2.0])
MODELS = [
    *(entry.model for entry in PRIORS.values()),
    *(entry.model(Z, np.random.default_rng(0)) for entry in LIKELIHOODS.values()),
    priors.Blocks([(1, priors.Laplace(rate=fg.Learn(2))), ([2, 1], priors.GaussianMixture())]),
    priors.GroupLasso(groups=["a", "b", "a"], rate=[1, 2]),
    priors.GroupSparse(),
    likelihoods.Blocks([(3, likelihoods.Gaussian(Z))], weights=2),
    likelihoods.Multinomial([0, 2, 1], weights=[1, 2, 3]),
]
PUBLIC = {module.__name__: module.__all__ for module in (fg, priors, likelihoods)}


class PublicUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        if module.startswith("fastgamp"):
            assert name in PUBLIC.get(module, ()), f"{module}.{name} is private"
        return super().find_class(module, name)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.title)
def test_a_pickle_names_only_public_paths(model):
    for loaded in (PublicUnpickler(io.BytesIO(pickle.dumps(model))).load(), copy.deepcopy(model)):
        assert (type(loaded), repr(loaded)) == (type(model), repr(model))
        assert loaded.traits == model.traits
        np.testing.assert_equal(loaded.per_entry, model.per_entry)
        assert not any(array.flags.writeable for array in loaded.per_entry.values())
