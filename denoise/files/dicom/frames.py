"""Work out where and when DICOM frames lie, whether they are the files of a series or all in one file."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pydicom.valuerep import DT

from ...arrays.header import even_step
from ..unacquired import missing_note

_POSITION_DECIMALS = 2  # Depths (in millimetres) and direction cosines are compared to this many decimals.
_GAP_TOLERANCE = 0.03  # Rounding the depths can make equal gaps differ by this many millimetres.


def frame_count(data: Any) -> int:
    return int(data.get("NumberOfFrames") or 1)


@dataclass
class Frame:
    """One frame of a DICOM file: the file's data set, and the frame's index in it."""

    data: Any
    number: int

    @cached_property
    def _groups(self) -> list[Any]:
        """The functional groups of an enhanced file: the frame's own, and then those that all share."""
        own, shared = (
            self.data.get(f"{kind}FunctionalGroupsSequence") or () for kind in ("PerFrame", "Shared")
        )
        return [sequence[i] for sequence, i in ((own, self.number), (shared, 0)) if i < len(sequence)]

    def get(self, key: str, group: str) -> Any:
        """Return the frame's attribute `key`, which an enhanced file keeps in the sequence `group`."""
        for groups in self._groups:
            if (items := groups.get(group)) and key in items[0]:
                return items[0].get(key)
        return self.data.get(key)

    def _entry(self, key: str, number: int | None = None) -> float | None:
        """Return a frame's entry in an attribute that has one for each frame, as older kinds of file do."""
        values = self.data.get(key)
        if isinstance(values, Sequence) and len(values) == frame_count(self.data):
            return float(values[self.number if number is None else number])
        return None

    def _vector(self, key: str, group: str) -> np.ndarray:
        detectors = self.data.get("DetectorInformationSequence")  # Nuclear medicine keeps its geometry there.
        return np.array(self.get(key, group) or (detectors and detectors[0].get(key)) or (), float)

    @cached_property
    def directions(self) -> np.ndarray | None:
        """The unit vectors along a row, down a column and across the slices, if they are known."""
        cosines = self._vector("ImageOrientationPatient", "PlaneOrientationSequence")
        if cosines.size != 6:
            return None
        return np.array([cosines[:3], cosines[3:], np.cross(cosines[:3], cosines[3:])])

    @cached_property
    def orientation(self) -> tuple[float, ...]:
        """A value that parallel frames share."""
        return () if self.directions is None else tuple(self.directions.round(_POSITION_DECIMALS).flat)

    @cached_property
    def _offset(self) -> float | None:
        """How many millimetres the frame lies beyond the position that its file gives, if that is listed."""
        for key in ("GridFrameOffsetVector", "SliceLocationVector"):
            if (offset := self._entry(key)) is not None:
                return offset - (self._entry(key, 0) or 0)
        if (number := self._entry("SliceVector")) and self.data.get("SpacingBetweenSlices"):
            return (number - 1) * float(self.data.SpacingBetweenSlices)
        return None

    @cached_property
    def position(self) -> np.ndarray | None:
        position = self._vector("ImagePositionPatient", "PlanePositionSequence")
        if position.size != 3 or self.directions is None:
            return None
        has_own_position = self._groups and "PlanePositionSequence" in self._groups[0]
        return position if has_own_position else position + (self._offset or 0) * self.directions[2]

    @cached_property
    def depth(self) -> float | None:
        """The frame's position across the slices, in millimetres, if it is known."""
        if self.position is None or self.directions is None:
            return self._offset and round(self._offset, _POSITION_DECIMALS)
        return round(self.position @ self.directions[2], _POSITION_DECIMALS)

    @cached_property
    def time_index(self) -> float | None:
        """The number of the frame's time point, if it has one."""
        index = self.get("TemporalPositionIndex", "FrameContentSequence")
        index = self.data.get("TemporalPositionIdentifier") if index is None else index
        return self._entry("TimeSlotVector") if index is None else index

    @cached_property
    def clocks(self) -> list[float]:
        """The frame's time in seconds by each clock that a file may have, or 0. The surest comes first."""
        data, acquired = self.data, 0.0
        stamp = self.get("FrameAcquisitionDateTime", "FrameContentSequence")
        stamp = stamp or data.get("AcquisitionDateTime")
        if not stamp and data.get("AcquisitionTime"):
            stamp = f"{data.get('AcquisitionDate') or 20000101}{data.AcquisitionTime}"
        with suppress(ValueError, OverflowError):
            acquired = DT(str(stamp)).timestamp() if stamp else 0.0
        trigger = self.get("NominalCardiacTriggerDelayTime", "CardiacSynchronizationSequence")
        return [
            float(self.get("TemporalPositionTimeOffset", "TemporalPositionSequence") or 0),
            float(data.get("FrameReferenceTime") or 0) / 1000,
            acquired,
            float(trigger or data.get("TriggerTime") or 0) / 1000,
        ]

    def order_in_time(self) -> list[float]:
        """Return a key that sorts the frames at one position. Echoes and the like break any ties."""
        echo = self.get("EffectiveEchoTime", "MREchoSequence") or 0
        dimensions = np.ravel(self.get("DimensionIndexValues", "FrameContentSequence") or ()).tolist()
        instance = float(self.data.get("InstanceNumber") or 0)
        return [self.time_index or 0, *self.clocks, echo, instance, *dimensions]


class Layout(NamedTuple):
    """How frames make up an array."""

    sizes: dict[str, int]
    """The length of each axis outside a plane."""
    planes: list[int | None]
    """The index of the frame in each plane, or None if that plane was never acquired."""
    gap: float | None = None
    """The millimetres between slices."""
    intervals: Sequence[float] = ()
    """The seconds between time points."""
    note: str | None = None

    @property
    def seconds(self) -> float | None:
        return even_step(self.intervals)


def arrange(frames: Sequence[Frame]) -> Layout:
    """Sort frames by their own times, and within a time point by rising position."""
    count, data = len(frames), frames[0].data
    if count == 1:
        return Layout({}, [0])

    def by_time(indices: Sequence[int]) -> list[int]:
        return sorted(indices, key=lambda i: frames[i].order_in_time()) if len(indices) > 1 else [*indices]

    at_depth = defaultdict(list)
    for index, frame in enumerate(frames):
        at_depth[frame.depth].append(index)
    if None in at_depth or len({frame.orientation for frame in frames}) > 1:
        if "FrameTime" in data or "FrameTimeVector" in data or len({f.time_index for f in frames}) == count:
            order = by_time(range(count))
            return Layout({"T": count}, [*order], None, _intervals([frames[i] for i in order]))
        return Layout({"Q": count}, [*range(count)])

    depths = sorted(depth for depth in at_depth if depth is not None)
    columns = [by_time(at_depth[depth]) for depth in depths]
    longest, notes = max(columns, key=len), []
    planes: list[int | None]
    if len(longest) * len(columns) == count:
        planes = [index for volume in zip(*columns) for index in volume]
    elif planes := _by_time_index(frames, depths):
        notes.append(missing_note(len(planes) - count, len(planes)))
    else:
        ranked = sorted((rank, z, i) for z, column in enumerate(columns) for rank, i in enumerate(column))
        note = f"{len(longest)} slices lie at {frames[longest[0]].depth:g} mm, and fewer elsewhere"
        return Layout({"Q": count}, [i for *_, i in ranked], note=f"{note}; is one there twice?")
    sizes = {axis: n for axis, n in (("T", len(planes) // len(depths)), ("Z", len(depths))) if n > 1}
    gaps, gap = np.diff(depths), None
    if gaps.size and np.ptp(gaps) > _GAP_TOLERANCE:
        gap, apart = float(np.median(gaps)), f"{gaps.min():.3g} to {gaps.max():.3g} mm apart"
        notes.append(f"the slices are {apart} (is one missing?); only DICOM keeps their positions")
    elif gaps.size:
        gap = float(gaps.mean())
    intervals = _intervals([frames[i] for i in longest]) if "T" in sizes else ()
    return Layout(sizes, planes, gap, intervals, "; ".join(notes) or None)


def _by_time_index(frames: Sequence[Frame], depths: Sequence[float]) -> list[int | None]:
    """Return the planes of a run with holes, if each frame numbers its time point; or else an empty list."""
    places = {(frame.time_index, frame.depth): index for index, frame in enumerate(frames)}
    times = sorted({time for time, _ in places if time is not None})
    is_numbered = len(places) == len(frames) and all(time is not None for time, _ in places)
    if not is_numbered or len(times) * len(depths) > 2 * len(frames):  # So sparse a grid is no grid.
        return []
    return [places.get((time, depth)) for time in times for depth in depths]


def _intervals(frames: Sequence[Frame]) -> list[float]:
    """Return the seconds between these frames, which are in order, by the first clock that always runs."""
    data = frames[0].data
    if data.get("FrameTime"):
        return [float(data.FrameTime) / 1000]
    if isinstance(milliseconds := data.get("FrameTimeVector"), Sequence):
        return [float(value) / 1000 for value in milliseconds[1:]]
    steps = np.diff([frame.clocks for frame in frames], axis=0).T
    return next((clock.tolist() for clock in steps if (clock > 0).all()), [])


def affine(frames: Sequence[Frame], layout: Layout, millimetres: dict[str, Any]) -> np.ndarray | None:
    """Return the matrix for `Metadata.affine`, flipping DICOM's X and Y, which run to the left and back."""
    slices = layout.sizes.get("Z", 1)
    ends = [next(i for i in layout.planes[z::slices] if i is not None) for z in (0, slices - 1)]
    directions, (first, last) = frames[0].directions, (frames[i].position for i in ends)
    if directions is None or first is None or last is None or "Q" in layout.sizes:
        return None
    steps = directions * [[float(millimetres.get(axis) or 1)] for axis in "XYZ"]
    if slices > 1:  # A tilted gantry shears the volume.
        steps[2] = (last - first) / (slices - 1)
    return np.diag([-1.0, -1, 1, 1]) @ np.vstack([np.column_stack([*steps, first]), [0, 0, 0, 1]])
