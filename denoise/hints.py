"""The types of the public functions' arguments, for editors and type checkers."""

from collections.abc import Sequence
from typing import Any, Literal, Protocol, TypedDict, TypeVar

from numpy.typing import ArrayLike, DTypeLike

from inverse.descent.loop import Callback, Seed
from inverse.descent.names import Step
from inverse.penalties import Penalty
from inverse.splitting import Denoiser

from .arrays.field import ChannelAxis
from .noise import NoiseModel

DenoiseMethodName = Literal["learned", "diffusion", "irls", "hybrid"]
DeblurMethodName = Literal["learned", "poisson", "irls", "descent"]
PenaltyName = Literal["huber", "tv", "ls", "tukey"]
Boundary = Literal["unknown", "periodic", "reflect"]
Psf = ArrayLike | str | None
Prior = Denoiser | Literal["learned"]


class _DaskCollection(Protocol):
    def __dask_graph__(self) -> Any: ...


DaskOrXarray = TypeVar("DaskOrXarray", bound=_DaskCollection)
"""A Dask array or a `DataArray`. The result is of the same kind."""


class CallKeywords(TypedDict, total=False):
    """The keywords that a `Deblurrer` takes with each image."""

    mask: Any
    rng: Seed
    callback: Callback | None
    progress: bool


class _SharedKeywords(CallKeywords, total=False):
    sigma: float | ArrayLike | NoiseModel | None
    strength: float
    penalty: PenaltyName | Penalty | None
    step: Step | None
    tol: float | None
    gamma: float | None
    max_iter: int | None
    axes: str | None
    channel_axis: ChannelAxis
    spacing: Sequence[float] | None
    dtype: DTypeLike | None


class DenoiseKeywords(_SharedKeywords, total=False):
    method: DenoiseMethodName | None
    hot_pixels: bool | None
    colour_strength: float
    stripes: bool | None
    keep_flux: bool | None
    rician: bool
    grain: float
    across_time: bool
    across_channels: bool
    uncertainty: bool


class DeblurKeywords(_SharedKeywords, total=False):
    method: DeblurMethodName | None
    prior: Prior | None
    boundary: Boundary
    nonnegative: bool
    beta: float | None


class RestoreKeywords(TypedDict, total=False):
    shape: Sequence[int] | None
    sigma: float | ArrayLike | None
    prior: Prior
    strength: float
    nonnegative: bool
    x0: ArrayLike | None
    max_iter: int
    channel_axis: ChannelAxis
    dtype: DTypeLike | None
    callback: Callback | None
    progress: bool
