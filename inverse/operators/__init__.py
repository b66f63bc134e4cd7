"""Linear operators on arrays: a forward map and its adjoint, composed with ``@``.

`Identity`, `Mask`, `Blur`, `Downsample`, `Radon` and `Fourier` are ready to use with `denoise.restore` and
`inverse.tikhonov`. For another operator, subclass `Operator`, or wrap a matrix or a SciPy or PyLops operator
with `as_operator`. `adjoint_test` checks it.
"""

from inverse.operators.adapters import adjoint_test, as_operator
from inverse.operators.base import Identity, Mask, Operator
from inverse.operators.blur import Blur
from inverse.operators.radon import Radon
from inverse.operators.sampling import Downsample, Fourier

__all__ = [
    "Blur", "Downsample", "Fourier", "Identity", "Mask", "Operator", "Radon", "adjoint_test", "as_operator",
]  # fmt: skip
