"""Where DICOM frames lie: which files make a series, in what order, and how far apart."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pydicom

_SAME_PLACE, _EVEN = 2, 0.03  # decimals of a millimetre; and what rounding to those does to a gap
_ALIKE = (
    "SeriesInstanceUID",
    "Rows",
    "Columns",
    "SamplesPerPixel",
    "BitsAllocated",
    "PixelRepresentation",
    "PhotometricInterpretation",
    "EchoNumbers",
    "ImageType",
    "PixelSpacing",
)


def read_head(path: Path) -> Any:
    return pydicom.dcmread(path, stop_before_pixels=True, force=True)  # Old files have no preamble.


def frame_count(data: Any) -> int:
    return int(data.get("NumberOfFrames") or 1)


class Frame(NamedTuple):
    data: Any
    number: int

    def get(self, key: str, group: str = "") -> Any:
        """Enhanced files keep it in a functional group, for each frame or for all."""
        for owner, index in (
            ("PerFrameFunctionalGroupsSequence", self.number),
            ("SharedFunctionalGroupsSequence", 0),
        ):
            with suppress(AttributeError, IndexError):
                return getattr(getattr(getattr(self.data, owner)[index], group)[0], key)
        return self.data.get(key)

    @property
    def directions(self) -> np.ndarray | None:
        """Along a row, down a column, and across the slices."""
        cosines = np.array(self.get("ImageOrientationPatient", "PlaneOrientationSequence") or (), float)
        return (
            np.array([cosines[:3], cosines[3:], np.cross(cosines[:3], cosines[3:])])
            if cosines.size == 6
            else None
        )

    @property
    def position(self) -> np.ndarray | None:
        position = np.array(self.get("ImagePositionPatient", "PlanePositionSequence") or (), float)
        return position if position.size == 3 else None

    @property
    def depth(self) -> float | None:
        position, directions = self.position, self.directions
        return (
            None if position is None or directions is None else round(position @ directions[2], _SAME_PLACE)
        )


def sorted_into_series(paths: Sequence[Path]) -> list[list[Path]]:
    """Parallel slices of one series, by time and then by depth. Other files are left out."""
    found: dict[str, list[tuple[float, float, float, Path]]] = {}
    for path in paths:
        with suppress(Exception):  # A damaged file goes alone, and its job says so.
            frame = Frame(data := read_head(path), 0)
            if frame_count(data) == 1 and frame.depth is not None and data.get("SeriesInstanceUID"):
                directions = np.round(np.asarray(frame.directions), _SAME_PLACE) + 0.0
                key = repr([path.parent, directions.tolist(), *(str(data.get(name)) for name in _ALIKE)])
                times = (
                    float(data.get(name) or 0) for name in ("TemporalPositionIdentifier", "InstanceNumber")
                )
                found.setdefault(key, []).append((next(times), next(times), frame.depth, path))
    series = []
    for slices in found.values():
        seen: Counter[float] = Counter()
        ranked = []
        for *_, depth, path in sorted(slices):
            ranked.append((seen[depth], depth, path))
            seen[depth] += 1
        series.append([path for *_, path in sorted(ranked)])
    return series


def layout(frames: Sequence[Frame]) -> tuple[dict[str, int], float | None]:
    """The axes that the frames lie along, and the millimetres between slices."""
    count, data, depths = len(frames), frames[0].data, [frame.depth for frame in frames]
    if count == 1:
        return {}, None
    if len(offsets := data.get("GridFrameOffsetVector") or ()) == count:
        depths = list(map(float, offsets))
    if None not in depths and (places := len(set(depths))) > 1 and count % places == 0:
        first = np.array(depths[:places], float)
        gaps = np.diff(first)
        if depths == depths[:places] * (count // places) and ((gaps > 0).all() or (gaps < 0).all()):
            even = np.ptp(gaps) <= _EVEN
            times = {"T": count // places} if count > places else {}
            return times | {"Z": places}, abs(float(gaps.mean() if even else np.median(gaps)))
    if "FrameTime" in data or "FrameTimeVector" in data:
        return {"T": count}, None
    if "SliceVector" in data and data.get("SpacingBetweenSlices"):  # nuclear medicine's tomograms
        return {"Z": count}, abs(float(data.SpacingBetweenSlices))
    return {"T" if None not in depths and len(set(depths)) == 1 else "Q": count}, None


def irregularity(frames: Sequence[Frame], axes: str) -> str | None:
    """A note on slices that make no even stack."""
    depths = Counter(frame.depth for frame in frames if frame.depth is not None)
    if len(depths) < 2:
        return None
    if len(set(depths.values())) > 1:
        ((depth, count),) = depths.most_common(1)
        return f"{count} slices lie at {depth:g} mm, and fewer elsewhere; is one there twice?"
    gaps = np.diff(sorted(depths))
    if "Z" in axes and np.ptp(gaps) > _EVEN:
        apart = f"{gaps.min():.3g} to {gaps.max():.3g} mm apart"
        return f"the slices are {apart} (is one missing?); only DICOM keeps their positions"
    return None


def affine(frames: Sequence[Frame], slices: int, millimetres: dict[str, Any]) -> np.ndarray | None:
    """As `Metadata.affine`. DICOM's own axes run to the left and the back."""
    directions, first, last = frames[0].directions, frames[0].position, frames[slices - 1].position
    if directions is None or first is None or last is None:
        return None
    steps = directions * [[float(millimetres.get(axis) or 1)] for axis in "XYZ"]
    if (last != first).any():  # A tilted gantry shears the volume.
        steps[2] = (last - first) / (slices - 1)
    return np.diag([-1.0, -1, 1, 1]) @ np.vstack([np.column_stack([*steps, first]), [0, 0, 0, 1]])
