"""Nikon ND2, through the package nd2."""

import math
import os
import re
import struct
from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any

import nd2
import numpy as np

from ...arrays.header import Pixels, even_step
from ..formats import FormatError
from ..gzip_files import MAX_DEFLATE_RATIO
from ..source import UNEVEN_TIMES
from ..unacquired import check_plan
from .scenes import Index, PlaneReader, Scene, SceneSource

_FRAME_ENTRY = re.compile(rb"ImageDataSeq\|(\d+)!(.{8})", re.DOTALL)  # a frame's number and its offset
_FRAME_HEADER_BYTES = 4096


def _loops(file: Any) -> dict[str, int]:
    """Return the length of each loop of the experiment, from the outermost in."""
    return {axis: n for axis, n in file.sizes.items() if axis not in ("C", "Y", "X", "S")}


class Nd2Source(SceneSource):
    def open(self) -> AbstractContextManager[Any]:
        return nd2.ND2File(self.path)

    def scenes(self, file: Any) -> Iterator[Scene]:
        attributes, loops = file.attributes, _loops(file)
        height, width, planned = attributes.heightPx, attributes.widthPx, math.prod(loops.values())
        frames = range(attributes.sequenceCount) if file.is_legacy else self._stored_frames(attributes)
        check_plan(max(planned, attributes.sequenceCount), len(frames))
        samples = 3 if file.components_per_channel == 3 else 1
        sizes = loops | {"C": attributes.componentCount // samples, "Y": height, "X": width, "S": samples}
        indices = (
            (*map(int, np.unravel_index(frame, tuple(loops.values()))), channel)
            for frame in frames
            if frame < planned
            for channel in range(sizes["C"])
        )
        planes = dict.fromkeys(indices, ((0, height, 0, width),))
        channels = file.metadata.channels or []
        # nd2 reports a voxel size of 1 for an axis that is not calibrated.
        calibrated = channels[0].volume.axesCalibrated if channels else (True,) * 3
        micrometres = {axis: size * known for axis, size, known in zip("XYZ", file.voxel_size(), calibrated)}
        names = [channel.channel.name for channel in channels]
        lens = channels[0].microscope if channels else None
        emission = [channel.channel.emissionLambdaNm for channel in channels]
        optics = lens and lens.objectiveNumericalAperture, [lens and lens.immersionRefractiveIndex], emission
        yield Scene(None, "", sizes, planes, file.dtype, micrometres, names, self._time_step(file), optics)

    def _stored_frames(self, attributes: Any) -> list[int]:
        """Return the numbers of the frames in the file's map of chunks.

        nd2 returns zeros for a frame that is absent or cut off, and does not say which those are.
        """
        with self.path.open("rb") as file:
            size = file.seek(-8, os.SEEK_END)
            file.seek(int.from_bytes(file.read(8), "little"))
            offsets = {int(n): struct.unpack("<Q", at)[0] for n, at in _FRAME_ENTRY.findall(file.read())}
        pixel_bytes = attributes.componentCount * attributes.bitsPerComponentInMemory // 8
        least = attributes.heightPx * max(attributes.widthBytes or 0, attributes.widthPx * pixel_bytes)
        least //= MAX_DEFLATE_RATIO if attributes.compressionType else 1
        starts = sorted(offsets.values())
        if any(start + _FRAME_HEADER_BYTES + least > end for start, end in zip(starts, [*starts[1:], size])):
            raise FormatError("the ND2 file is damaged or truncated: its frames claim more bytes than it has")
        return sorted(offsets)

    def _time_step(self, file: Any) -> float | None:
        """Return the seconds between time points. A time loop may be a list of phases, each with a period."""
        phases = [
            phase
            for loop in file.experiment
            if loop.type in ("TimeLoop", "NETimeLoop")
            for phase in getattr(loop.parameters, "periods", [loop.parameters])
        ]
        # A period of 0 means as fast as possible, and then only the measured mean tells the step.
        periods = [(phase.periodMs or phase.periodDiff.avg) / 1000 for phase in phases]
        if not (step := even_step(periods)) and any(periods):
            self.lost.append(UNEVEN_TIMES)
        return step

    def plane_reader(self, file: Any, scene: Scene) -> PlaneReader:
        *loops, channels, height, width, samples = scene.sizes.values()

        @lru_cache(1)  # A frame holds all channels, and may have to be decompressed.
        def frame(index: Index) -> Pixels:
            values = file.read_frame(np.ravel_multi_index(index, loops) if loops else 0)
            values = values.reshape(-1, height, width, file.components_per_channel)
            if samples == 1:
                return np.moveaxis(values, -1, 1).reshape(channels, height, width)
            if file.is_legacy:  # Its frames are JPEG 2000 pictures.
                return values
            # Where rows are padded, nd2 takes the channels to lie one sample apart, and not three.
            strides = (samples * values.itemsize, *values.strides[1:])
            return np.lib.stride_tricks.as_strided(values, strides=strides)[..., ::-1]  # Blue comes first.

        return lambda index, rows: frame(index[:-1])[index[-1], rows]
