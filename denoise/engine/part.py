"""`Part`: one signal, image or volume, with all that is needed to interpret it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from inverse._shared.progress import stage

from ..arrays.axes import SeriesKey, Spacing
from ..arrays.field import ChannelAxis, Field, NoValidPixel, resolve_channel_axis
from ..arrays.sample import Sample, sample_of
from .chunked import ChunkedImage, is_chunked
from .sigma_map import read_map


@dataclass(frozen=True)
class Part:
    """An array that is restored in one go: a user's whole image, or one time point and channel of a stack.

    `image`, `channel_axis`, `mask` and `spacing` are as for `denoise`, and have not been checked yet.
    """

    image: Any
    channel_axis: ChannelAxis = "auto"
    mask: Any = None
    spacing: Spacing = None
    result_type: np.dtype | None = None
    series: SeriesKey = ()
    """Its index along each axis of its stack other than time."""
    sigma_map: Any = None
    """The deviation of its noise, if the user gave that as an array."""
    is_bayer: bool = False
    """Whether its file declares it to be a Bayer mosaic."""

    @property
    def is_complex(self) -> bool:
        return bool(np.iscomplexobj(self.image))

    def check_and_sample(self, *, allow_complex: bool = False) -> tuple[Field | ChunkedImage, Sample]:
        """Check the image against the other fields, and return it as the runner takes it, with its sample."""
        if self.is_complex and not allow_complex:
            raise TypeError("image is complex; pass its real and imaginary parts, or its magnitude")
        arguments = self.image, self.channel_axis, self.mask, self.spacing
        if is_chunked(self.image):
            chunked = ChunkedImage(*arguments, result_type=self.result_type)
            with stage("reading a sample", unit=""):
                return chunked, replace(chunked.sample(), is_bayer=self.is_bayer)
        field = Field(*arguments, result_type=self.result_type)
        return field, replace(sample_of(field), is_bayer=self.is_bayer)

    def read_sigma_map(self) -> np.ndarray | None:
        """Return the user's map, if there is one, as (channel, *nodes)."""
        if self.sigma_map is None:
            return None
        shape = self.image.shape if is_chunked(self.image) else np.shape(self.image)
        return read_map(self.sigma_map, shape, resolve_channel_axis(shape, self.channel_axis))

    def has_data(self) -> bool:
        """Whether any pixel of a part in memory is valid."""
        if self.mask is None and self.image.dtype.kind not in "fc" and not np.ma.isMaskedArray(self.image):
            return True
        try:
            Field(self.image, self.channel_axis, self.mask)
        except NoValidPixel:
            return False
        return True
