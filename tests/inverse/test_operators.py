import numpy as np
import pytest
from scipy import ndimage, signal, sparse
from scipy.sparse.linalg import LinearOperator, lsqr

from inverse.operators import Blur, Identity, Mask, Operator, adjoint_test, as_operator

SHAPES = [
    ((17,), (5,)),
    ((16,), (4,)),
    ((13, 18), (3, 5)),
    ((13, 18), (4, 2)),
    ((13, 18), (1, 6)),
    ((6, 7), (6, 7)),
    ((7, 8, 9), (2, 3, 4)),
]
BOUNDARIES = ["unknown", "periodic", "reflect"]


def random(*shape, seed=0):
    return np.random.default_rng(seed).random(shape)


@pytest.mark.parametrize(("shape", "size"), SHAPES)
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_blur_is_scipys_convolution_and_has_its_adjoint(shape, size, boundary):
    psf = random(*size)
    blur = Blur(psf, shape, boundary)
    x = random(*blur.input_shape, seed=1)
    mode = {"periodic": "wrap", "reflect": "reflect", "unknown": "constant"}[boundary]
    np.testing.assert_allclose(blur @ x, ndimage.convolve(x, psf, mode=mode)[blur.frame], atol=1e-12)
    if boundary == "unknown":
        np.testing.assert_allclose(blur @ x, signal.convolve(x, psf, "valid"), atol=1e-12)
    assert adjoint_test(blur) < 1e-13
    assert (blur @ x.astype(np.float32)).dtype == np.float32


def test_products_apply_right_to_left():
    keep = random(9, 10) < 0.6
    outer = Blur(random(3, 2), (9, 10))
    inner = Blur(random(2, 3), outer.input_shape, "reflect")
    product = Mask(keep) @ outer @ Identity(outer.input_shape) @ inner
    x = random(*product.input_shape)
    np.testing.assert_allclose(product @ x, keep * (outer @ (inner @ x)))
    for operator in (product, product.T, Mask(keep), Identity(5)):
        assert adjoint_test(operator) < 1e-13
    with pytest.raises(ValueError, match="shapes do not meet"):
        outer @ outer


def test_export_serves_scipys_solvers():
    blur = Blur([[0.1, 0.7, 0.2]], (4, 9), "reflect")
    x = random(4, 9)
    found = lsqr(blur.to_scipy(), (blur @ x).ravel(), atol=1e-12, btol=1e-12)[0]
    np.testing.assert_allclose(found, x.ravel(), atol=1e-8)


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_array])
def test_matrices_become_operators(wrap):
    matrix, x = random(5, 12), random(3, 4)
    operator = as_operator(wrap(matrix), input_shape=(3, 4))
    np.testing.assert_allclose(operator @ x, matrix @ x.ravel())
    assert adjoint_test(operator) < 1e-13
    np.testing.assert_allclose(Identity(5) @ sparse.csr_array(matrix) @ x.ravel(), matrix @ x.ravel())


def test_pylops_operators_keep_their_shapes():
    pylops = pytest.importorskip("pylops")
    operator = as_operator(pylops.Restriction((6, 5), [0, 2], axis=0))
    assert (operator.input_shape, operator.output_shape) == ((6, 5), (2, 5))


def test_a_wrong_adjoint_is_caught():
    class Shift(Operator):
        input_shape = output_shape = (50,)

        def forward(self, x):
            return np.roll(x, 1)

        adjoint = forward

    for wrong in (Shift(), LinearOperator((3, 3), matvec=lambda x: x, rmatvec=lambda y: 1.001 * y)):
        with pytest.raises(ValueError, match="adjoint is wrong"):
            adjoint_test(wrong)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Blur([1, 1], 8, "zero"), "unknown boundary"),
        (lambda: Blur([1, 1], (0,)), "positive whole"),
        (lambda: Mask([0.5, 1]), "True and False"),
        (lambda: Identity(3) @ np.ones(4), "takes shape"),
        (lambda: as_operator("blur"), "must be an Operator"),
        (lambda: as_operator(np.eye(4) * 1j), "real"),
        (lambda: as_operator(np.eye(4), (3, 2)), "does not fit"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize(
    ("taps", "shape"), [((4,), (90,)), ((5, 2), (120, 71)), ((1, 3), (40, 60)), ((2, 3, 2), (70, 110, 80))]
)
def test_the_short_cut_to_the_gram_matrix_is_exact(taps, shape):
    rng = np.random.default_rng(0)
    blur = Blur(rng.random(taps), shape)
    x = rng.standard_normal(blur.input_shape)
    np.testing.assert_allclose(blur.gram(x), blur.adjoint(blur.forward(x)), atol=1e-10)
    assert blur._powers  # the short cut was taken
