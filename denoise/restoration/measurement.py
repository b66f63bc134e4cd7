"""The user's operator and data as a real, single-precision problem, whatever their types and units."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from inverse.descent.vectors import dot, magnitude, norm
from inverse.fidelity import Fidelity
from inverse.operators import Operator
from inverse.operators.adapters import ADJOINT_TOLERANCE, check_adjoint
from inverse.operators.base import Array, by_parts
from inverse.operators.response import Response

from ..arrays.field import long_axes_of, spatial_shape

_MIN_MEAN_GAIN = 1e-4  # An operator with less gain than this for a constant does not see the image's mean.
# Plain CG needs a step or two if the eigenvalues of AᵀA that are not zero are this near to being equal. The
# measure is their mean square over their squared mean, with each weighted by itself.
_MAX_PLAIN_SPREAD = 1.2


class WorkingOperator(Operator):
    """The user's operator, as a map from (component, *space) to real data, both in single precision.

    The components are the image's channels, followed for a complex image by their imaginary parts. Axes of
    space of length 1 are left out. Complex data get a last axis for their two parts. Each datum is
    multiplied by `scale`, and by its weight if there are `weights`.
    """

    def __init__(
        self, operator: Operator, channel_axis: int | None, *, complex_image: bool, complex_data: bool
    ) -> None:
        self.operator, self.channel_axis = operator, channel_axis
        self.complex_image, self.complex_data = complex_image, complex_data
        self.scale = 1.0
        self.weights: Array | None = None
        self._space = spatial_shape(operator.input_shape, channel_axis)
        self.channels = 1 if channel_axis is None else operator.input_shape[channel_axis]
        long_sides = [self._space[axis] for axis in long_axes_of(self._space)]
        self.input_shape = (self.channels * (1 + complex_image), *long_sides)
        self.output_shape = operator.output_shape + (2,) * complex_data

    def to_image(self, x: Array) -> Array:
        """Return the components `x` in the shape of the user's image."""
        if self.complex_image:
            x = x[: self.channels] + 1j * x[self.channels :]
        x = x.reshape(-1, *self._space)
        return np.ascontiguousarray(
            x[0] if self.channel_axis is None else np.moveaxis(x, 0, self.channel_axis)
        )

    def to_components(self, image: Array, factor: float = 1.0) -> Array:
        """Return the components of `factor` times an array in the shape of the user's image."""
        channels = image[None] if self.channel_axis is None else np.moveaxis(image, self.channel_axis, 0)
        parts = np.empty((1 + self.complex_image, *channels.shape), np.float32)
        np.multiply(channels.real, factor, out=parts[0], casting="unsafe")
        if self.complex_image:
            np.multiply(channels.imag, factor, out=parts[1], casting="unsafe")
        return parts.reshape(self.input_shape)

    def to_working_data(self, values: Array, factor: float) -> Array:
        """Return `factor` times an array in the shape of the user's data, weighted and real."""
        result = np.empty(values.shape, np.complex64 if self.complex_data else np.float32)
        np.multiply(values, factor, out=result, casting="unsafe")
        if self.weights is not None:
            result *= self.weights
        return result.view(np.float32).reshape(self.output_shape)

    def _call(self, apply: Callable[[Array], Array], array: Array, shape: tuple[int, ...]) -> Array:
        result = np.asarray(by_parts(self.operator, apply, array))
        if result.shape != shape:
            raise ValueError(f"the operator's {apply.__name__} returns shape {result.shape}, not {shape}")
        return result

    def users_forward(self, image: Array) -> Array:
        """Apply the user's operator, without weights or a scale."""
        return self._call(self.operator.forward, image, self.operator.output_shape)

    def forward(self, x: Array) -> Array:
        return self.to_working_data(self.users_forward(self.to_image(x)), self.scale)

    def adjoint(self, y: Array) -> Array:
        values = (y.view(np.complex64) if self.complex_data else y).reshape(self.operator.output_shape)
        values = values if self.weights is None else values * self.weights
        return self.to_components(
            self._call(self.operator.adjoint, values, self.operator.input_shape), self.scale
        )


@dataclass(frozen=True)
class Measurement:
    """A data term in working units. Its arrays have a first axis of length 1, as all components are coupled.

    Without weights, a typical singular value of its operator is 1, among those that are not zero. So is the
    data's RMS.

    Attributes
    ----------
    offset, unit
        The user's image is `offset` + `unit` · x.
    data_unit
        A deviation of 1 in the working data is this in a user's datum of weight 1.
    count
        The number of real data that the operator gives and that are not missing.
    mean_diagonal
        The mean of the diagonal of AᵀA.
    response
        A preconditioner for AᵀA, unless CG needs none.
    """

    operator: WorkingOperator
    term: Fidelity
    offset: float
    unit: float
    data_unit: float
    count: int
    mean_diagonal: float
    response: Response | None
    sees_mean: bool

    @property
    def is_uneven(self) -> bool:
        """Whether some data are more precise than others."""
        return self.operator.weights is not None and self.operator.weights.dtype != bool

    def to_image(self, x: Array, dtype: np.dtype) -> Array:
        """Return working components as an image in the user's units, with real parts of type `dtype`."""
        image = self.operator.to_image(x[0].astype(dtype))
        image *= self.unit
        image += self.offset
        return image

    def misfit(self, x: Array) -> float:
        """Return the RMS of the weighted residual, in working units."""
        return norm(self.term.residual(x)[0]) / math.sqrt(self.count)


def _normalise(operator: WorkingOperator) -> tuple[np.ndarray, float, Response | None]:
    """Check the operator and set its scale. Return which data it gives, AᵀA's mean diagonal and response."""
    probe = np.random.default_rng(0).standard_normal(operator.input_shape, np.float32)
    values = operator.users_forward(operator.to_image(probe))
    if not np.isfinite(values).all():
        raise ValueError("the operator returns NaN or infinity")
    if not (given := values != 0).any():
        raise ValueError("the operator sees nothing: it maps every image to zero")
    if operator.weights is not None and not (given := given & operator.weights).any():
        raise ValueError("data has no usable value: all that the operator gives are NaN, infinite or masked")
    operator.scale = 1 / magnitude(values)
    values = operator.to_working_data(values, operator.scale)
    try:
        product = operator.adjoint(values)
    except NotImplementedError:
        raise TypeError("the operator has no adjoint; give it an rmatvec") from None
    # The moments of the eigenvalues of AᵀA, up to a common factor.
    first, second = dot(values, values), dot(product, product)
    del values
    check_adjoint(operator, ADJOINT_TOLERANCE, np.random.default_rng(1), np.float32)
    third, typical = norm(operator.forward(product)) ** 2, second / first
    operator.scale /= math.sqrt(typical)

    response = None
    if third * first > _MAX_PLAIN_SPREAD * second**2:
        if operator.input_shape[1:] == operator.operator.input_shape:
            response = Response.offered_by(operator.operator, operator.scale**2)
        response = response or Response.measured(probe, product / np.float32(typical))
    return given, first / typical / probe.size, response


def measurement_of(operator: WorkingOperator, data: np.ndarray, weights: np.ndarray | None) -> Measurement:
    """Check and scale `operator`, and join it to the `data`, which may hold anything at a weight of 0."""
    operator.weights = None if weights is None else weights > 0
    given, mean_diagonal, response = _normalise(operator)
    operator.weights = weights
    data, scale = np.where(given, data, 0), operator.scale

    # The level is taken out in the data's own precision, or a large one would swamp the image.
    flat = operator.users_forward(np.ones(operator.operator.input_shape, data.real.dtype))
    working_flat, size = operator.to_working_data(flat, scale), magnitude(data)
    sees_mean = norm(working_flat) > _MIN_MEAN_GAIN * math.sqrt(math.prod(operator.input_shape))
    offset = 0.0
    if sees_mean and not operator.complex_image:
        offset = dot(working_flat, operator.to_working_data(data, 1 / size)) / norm(working_flat) ** 2
        offset *= size * scale
        data -= offset * flat
    del flat, working_flat

    count, size = int(given.sum()) * (1 + operator.complex_data), magnitude(data)
    values = operator.to_working_data(data, 1 / size)
    rms = norm(values) / math.sqrt(count) or 1.0
    values /= rms
    term, data_unit = Fidelity(operator, values[None]), size * rms
    return Measurement(
        operator, term, offset, data_unit * scale, data_unit, count, mean_diagonal, response, sees_mean
    )
