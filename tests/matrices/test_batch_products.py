"""A prepared batch multiplies as NumPy's stacks of matrices do."""

import pickle

import numpy as np
import pytest

import fastgamp as fg
from tests.support.batches import times
from tests.support.problems import assert_close, normal


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("shape", [(1, 1, 1), (7, 19, 33), (3, 70, 5)])
@pytest.mark.parametrize("vector_type", [float, complex])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128, np.float32, np.complex64])
def test_both_products_are_numpys(dtype, vector_type, shape):
    rng = np.random.default_rng(0)
    A = normal(rng, shape, complex if np.dtype(dtype).kind == "c" else float).astype(dtype)
    batch = pickle.loads(pickle.dumps(fg.prepare(A, threads=2)))
    assert (batch.shape, len(batch), batch[-1].shape) == (shape, shape[0], shape[1:])
    tolerance = 100 * np.finfo(dtype).eps
    for product, B in ((batch.forward, A), (batch.backward, A.conj().swapaxes(1, 2))):
        mean, var = normal(rng, B.shape[::2], vector_type), rng.random(B.shape[::2])
        image, image_var = product(mean, var)
        assert image_var.dtype == np.finfo(dtype).dtype == image.real.dtype
        assert_close(image, times(B, mean), tolerance)
        assert_close(image_var, times(abs(B) ** 2, var), tolerance)
        assert_close(product(mean, 2)[1], 2 * np.sum(abs(B) ** 2, axis=2), tolerance)


def test_any_form_of_the_array_is_the_same_batch():
    A = np.random.default_rng(0).integers(-3, 4, (3, 4, 5))
    x = np.arange(15.0).reshape(3, 5)
    for given in (A, A.tolist(), list(A), np.asfortranarray(A), A.astype(">f8")):
        np.testing.assert_array_equal(fg.prepare(given).forward(x, 0)[0], times(A, x))


def test_a_bad_vector_is_told_the_shape_to_have():
    batch = fg.prepare(np.ones((3, 4, 5)))
    with pytest.raises(ValueError, match=r"x must have shape \(3, 5\); got \(5,\)"):
        batch.forward(np.ones(5), 1)
    with pytest.raises(ValueError, match=r"nu must broadcast to s's shape, \(3, 4\); got \(3,\)"):
        batch.backward(np.ones((3, 4)), np.ones(3))
    with pytest.raises(TypeError, match="x_var must be real"):
        batch.forward(np.ones((3, 5)), 1j)
