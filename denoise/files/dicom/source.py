"""One DICOM file, or the slices of a series as one volume."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import pydicom
from pydicom import uid
from pydicom.pixels import apply_color_lut

from ...arrays.header import Header, Pixels
from ..formats import FormatError
from ..metadata import cleanup
from ..scaling import Scaling
from ..source import UNEVEN_TIMES, Destination, Metadata, Source
from ..stores import PixelMask
from . import codecs, series
from .frames import Frame, affine, arrange, frame_count
from .write import is_indexed, make_derived

logging.getLogger("pydicom").addHandler(logging.NullHandler())
codecs.register()

_MAGNITUDE = {"M", "MAGNITUDE"}  # the makers' words in ImageType
_MILLIMETRE = 1e3  # micrometres


class DicomSource(Source):
    may_be_copied = False  # Two files must not share a UID.

    @classmethod
    def group_into_sets(cls, paths: Sequence[Path]) -> list[list[Path]]:
        return series.group_into_series(paths)

    @contextmanager
    def _decoding_member(self, path: Path) -> Iterator[None]:
        """Do as `decoding`, and name the file in the error if it is another member of the series."""
        try:
            with self.decoding():
                yield
        except FormatError as error:
            if path == self.path:
                raise
            raise FormatError(f"in its series, {path.name}: {error}") from None

    def read_headers(self) -> None:
        self._frames: list[Frame] = []
        self._scalings: list[Scaling] = []
        for path in self.members:
            with self._decoding_member(path):
                data = series.read_without_pixels(path)
                series.check_image(data, path)
                if data.get("Modality") == "SEG":
                    self.refuse_labels()
                frames = [Frame(data, number) for number in range(frame_count(data))]
                self._frames += frames
                self._scalings += map(_scaling, frames)
        # An attribute of the wrong kind or count raises one of these errors.
        with self.decoding(TypeError, ValueError, IndexError):
            self._set_header(self._frames[0])

    def _set_header(self, first: Frame) -> None:
        """Set `headers` and `metadata`, and note any irregularity in the slices."""
        data, layout = first.data, arrange(self._frames)
        self._plane_of_frame = {frame: i for i, frame in enumerate(layout.planes) if frame is not None}
        coloured = data.SamplesPerPixel == 3 or is_indexed(data)
        sizes = layout.sizes | {"Y": int(data.Rows), "X": int(data.Columns)} | ({"S": 3} if coloured else {})
        colour: Any = (
            "RGB" if coloured else "inverted" if data.PhotometricInterpretation == "MONOCHROME1" else "grey"
        )
        dtype = np.result_type(*{scaling.dtype for scaling in self._scalings})
        header = Header(tuple(sizes.values()), dtype, "".join(sizes), colour, guessed="Q" in sizes)
        pitch = first.get("PixelSpacing", "PixelMeasuresSequence") or data.get("ImagerPixelSpacing") or (0, 0)
        millimetres = {"Z": layout.gap, "Y": pitch[0], "X": pitch[1]}
        header = header.with_spacing(millimetres, _MILLIMETRE).with_time_step(layout.seconds)
        if (padding := _padding_value(data, self._scalings[0])) is not None:
            header = header.with_nodata(
                distinct_scaling.to_physical(np.array([padding], distinct_scaling.stored))[0]
                for distinct_scaling in set(self._scalings)
            )
        is_mri = data.get("Modality") == "MR"
        is_magnitude = is_mri and not coloured and _MAGNITUDE & set(np.ravel(data.get("ImageType") or ()))
        self.headers = [replace(header, magnitude_mri=bool(is_magnitude), time_may_be_channels=is_mri)]
        self.notes += filter(None, [layout.note])
        if "ModalityLUTSequence" in data:
            self.notes.append("its values are taken as stored, before the table that gives them their units")
        millimetres["Z"] = layout.gap or first.get("SliceThickness", "PixelMeasuresSequence")
        is_uneven = layout.intervals and not layout.seconds
        lost = ("the DICOM header", UNEVEN_TIMES) if is_uneven else ("the DICOM header",)
        self.metadata = Metadata(format_specific=lost, affine=affine(self._frames, layout, millimetres))

    def _read_files(self) -> Iterator[tuple[Path, Any, Pixels, range]]:
        """Yield each file's path, data set and stored frames, and those frames' indices in the series."""
        start = 0
        for path in self.members:
            with self._decoding_member(path):
                data = pydicom.dcmread(path, force=True)
                if "TransferSyntaxUID" not in data.file_meta:
                    implicit = data.original_encoding[0]
                    data.file_meta.TransferSyntaxUID = (
                        uid.ImplicitVRLittleEndian if implicit else uid.ExplicitVRLittleEndian
                    )
                stored = data.pixel_array
                if is_indexed(data):
                    stored = apply_color_lut(stored, data)[..., :3]
                header, count = self.headers[0], frame_count(data)
                stored = stored.reshape(count, *header.shape[header.axes.index("Y") :])
            yield path, data, stored, range(start, start := start + count)

    def read(self) -> list[Pixels]:
        header = self.headers[0]
        planes = np.empty(header.shape, header.dtype).reshape(-1, *header.shape[header.axes.index("Y") :])
        missing = np.zeros(planes.shape, bool)  # Zeros take no memory until they are written to.
        if absent := sorted(set(range(len(planes))) - set(self._plane_of_frame.values())):
            missing[absent], planes[absent] = True, np.nan if header.dtype.kind == "f" else 0
        has_missing = bool(absent)
        for _, data, stored, indices in self._read_files():
            places, scaling = [self._plane_of_frame[i] for i in indices], self._scalings[indices[0]]
            value, limit = (_padding_value(data, scaling, key) for key in ("Value", "RangeLimit"))
            if value is not None and limit is not None:
                missing[places] = (stored >= min(value, limit)) & (stored <= max(value, limit))
                has_missing = True
            for index, place, frame in zip(indices, places, stored, strict=True):
                planes[place] = self._scalings[index].to_physical(frame)
        if has_missing:
            self.masks = {0: PixelMask(missing.reshape(header.shape), header.shape)}
        return [planes.reshape(header.shape)]

    def rewrite(self, arrays: Sequence[Pixels], file: IO[bytes], to: Destination) -> list[str]:
        planes = arrays[0].reshape(-1, *arrays[0].shape[self.headers[0].axes.index("Y") :])
        notes, removed, new_series = list[str](), list[str](), uid.generate_uid(prefix=None)
        for path, data, old, indices in self._read_files():
            padding, loss_notes = _padding_value(data, self._scalings[indices[0]]), list[str]()
            new = [
                self._scalings[i].to_stored(planes[self._plane_of_frame[i]], old_frame, loss_notes, padding)
                for i, old_frame in zip(indices, old)
            ]
            # An empty slice at a volume's end holds nothing but rounding, so the middle one speaks for all.
            if path == self.members[len(self.members) // 2]:
                notes += loss_notes
            frames = np.stack(new) if len(new) > 1 else new[0][None]  # Stacking would copy a lone frame too.
            # pydicom parses elements lazily, so damage may first show here.
            with self._decoding_member(path):
                notes += make_derived(data, frames, new_series, to.history, removed)
            with nullcontext(file) if path == self.path else to.open(to.output_for(path)) as stream:
                data.save_as(stream, enforce_file_format=True)
        return notes + cleanup.removal_notes(removed)


def _scaling(frame: Frame) -> Scaling:
    data = frame.data
    if is_indexed(data):
        return Scaling(apply_color_lut(np.zeros(1, np.uint8), data).dtype)
    kind = {0: "u", 1: "i", None: "f"}[data.get("PixelRepresentation")]
    slope, intercept = (
        frame.get(f"Rescale{key}", "PixelValueTransformationSequence") for key in ("Slope", "Intercept")
    )
    if data.get("DoseGridScaling"):  # A dose has this in place of a slope, and its values are then in gray.
        slope, intercept = data.DoseGridScaling, 0
    stored = np.dtype(f"{kind}{max(data.BitsAllocated // 8, 1)}")
    return Scaling(stored, float(slope or 1), float(intercept or 0), data.get("BitsStored"))


def _padding_value(data: Any, scaling: Scaling, key: str = "Value") -> int | None:
    """Return the stored value that pads the area outside the scanned field, if there is one.

    It is cast to the stored type, as writers differ on whether it is signed.
    """
    value = data.get(f"PixelPadding{key}")
    return np.array(value).astype(scaling.stored).item() if isinstance(value, int) else None
