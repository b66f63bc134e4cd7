"""NIfTI, through nibabel. NIfTI's first axis varies fastest, so our arrays have its axes in reverse order."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import nibabel
import numpy as np

from inverse._shared.safe_output import UserError

from ...arrays.header import Header, Pixels
from ..formats import FormatError
from ..gzip_files import check_length, gzip_if_named, open_verified, read_array
from ..scaling import Scaling
from ..source import PLAIN_TYPES, Capacity, Destination, Metadata, Picture, Source, Writer, check_real
from ..stores import RawArray

# nibabel logs every irregularity that it repairs in a header.
logging.getLogger("nibabel.global").setLevel(logging.CRITICAL + 1)

_MICROMETRES_PER_UNIT = {"meter": 1e6, "mm": 1e3, "micron": 1.0}
_LABEL_INTENTS = (1002, 1003)
_CIFTI_INTENTS = range(3000, 3100)
_NIFTI1_SIDE_LIMIT = 2**15  # An axis of this length or more needs NIfTI-2.


class NiftiSource(Source):
    can_change_dtype = True
    _image: Any

    def read_headers(self) -> None:
        with self.decoding():
            self._image = self._load()
            nifti_header, data = self._image.header, self._image.dataobj
            if not self.format.writer:  # A pair may have Analyze's header, which lacks some fields.
                nifti_header = nibabel.Nifti1Header.from_header(nifti_header, check=False)
            space_unit, time_unit = nifti_header.get_xyzt_units()
        if int(nifti_header["intent_code"]) in _LABEL_INTENTS:
            self.refuse_labels()
        if int(nifti_header["intent_code"]) in _CIFTI_INTENTS:
            raise FormatError("this is CIFTI, which holds values on surfaces, and no image")
        shape, samples = tuple(map(int, data.shape[::-1])), len(data.dtype.names or ())
        # A pair of .hdr and .img keeps its values in the second file.
        self._stored = RawArray(Path(data.file_like), data.offset, shape, data.dtype)
        check_length(self._stored.path, data.offset + self._stored.nbytes)
        axes = "XYZTCCC"[: len(shape)][::-1]
        if samples:
            self._scaling = Scaling(np.dtype(np.uint8))
            alpha: Any = "straight" if samples == 4 else None
            header = Header((*shape, samples), self._scaling.dtype, axes + "S", "RGB", samples - 3, alpha)
        else:
            self._scaling = Scaling(
                check_real(data.dtype, or_complex=True), float(data.slope), float(data.inter)
            )
            header = Header(shape, self._scaling.dtype, axes)
        zooms = dict(zip("XYZT", map(float, nifti_header.get_zooms())))
        header = header.with_spacing(
            {axis: zooms.get(axis) for axis in "ZYX"}, _MICROMETRES_PER_UNIT.get(space_unit)
        )
        # Converters from DICOM put an MRI scan's echo time into the description.
        is_mri = b"TE=" in nifti_header["descrip"].item() and header.dtype.kind != "c"
        header = replace(header, magnitude_mri=is_mri, time_may_be_channels=True)
        self.headers = [header.with_time_step(zooms.get("T"), time_unit)]
        millimetres = _MICROMETRES_PER_UNIT.get(space_unit, 1e3) / 1e3
        affine = self._image.affine * np.array([[millimetres]] * 3 + [[1]])
        self.metadata = Metadata(format_specific=("the NIfTI header",), affine=affine)

    def _load(self) -> Any:
        if not self.format.writer:  # The second file of a pair is found by its name.
            with open_verified(self.path):  # nibabel would not say why it cannot read a damaged header.
                pass
            return nibabel.load(self.path, mmap=False)
        with nibabel.openers.ImageOpener(str(self.path)) as file:
            is_nifti2 = nibabel.Nifti2Header.may_contain_header(file.read(540))
        image_class: Any = nibabel.Nifti2Image if is_nifti2 else nibabel.Nifti1Image
        return image_class.from_file_map({"image": nibabel.FileHolder(str(self.path))}, mmap=False)

    def _read_stored(self) -> Pixels:
        """Return the unscaled values, with their axes in our order."""
        with self.decoding():
            stored = read_array(self._stored)
        return stored.view(np.uint8).reshape(self.headers[0].shape) if stored.dtype.names else stored

    def read(self) -> list[Pixels]:
        return [self._scaling.to_physical(self._read_stored())]

    def rewrite(self, arrays: Sequence[Pixels], file: IO[bytes], to: Destination) -> list[str]:
        (pixels,), nifti_header, notes = arrays, self._image.header.copy(), list[str]()
        scaling = self._scaling if to.dtype is None else Scaling(to.dtype)
        if "S" in self.headers[0].axes:
            if pixels.dtype != np.uint8:
                raise UserError("NIfTI holds colour only as uint8; write .tif")
            pixels = np.ascontiguousarray(pixels).view(nifti_header.get_data_dtype())[..., 0]
        else:
            nifti_header.set_data_dtype(scaling.stored)
            pixels = pixels if scaling.is_identity else scaling.to_stored(pixels, self._read_stored(), notes)
        # Passing no affine leaves the header's qform and sform as they are.
        image = type(self._image)(pixels.T, None, nifti_header)
        if not pixels.dtype.names:
            image.header.set_slope_inter(scaling.slope, scaling.intercept)
        if "glmax" in nifti_header:  # Reset the statistics that NIfTI-1 inherits from Analyze.
            image.header["glmax"] = image.header["glmin"] = 0
        with gzip_if_named(file, to.path.name) as stream:
            image.to_stream(stream)
        return notes


def write(file: IO[bytes], picture: Picture) -> None:
    header, pixels = picture.header, picture.pixels
    axes = header.axes if "Z" in header.axes else "Z".join(header.axes.rsplit("Q", 1))
    for axis in "ZYX":
        if axis not in axes:
            axes, pixels = axis + axes, pixels[None]
    if len(axes) > 3 and not set("TQ") & set(axes):  # NIfTI's fourth axis is always time.
        axes, pixels = "T" + axes, pixels[None]
    pixels = pixels.transpose(sorted(range(len(axes)), key=lambda i: "XYZTQC".index(axes[i])))
    affine, unit_known = picture.metadata.affine, header.micrometres
    if affine is None:
        affine = np.diag(
            [header.spacing[a] / (1e3 if unit_known else 1) if a in header.spacing else 1.0 for a in "XYZ"]
            + [1.0]
        )
    image_class = nibabel.Nifti1Image if max(pixels.shape) < _NIFTI1_SIDE_LIMIT else nibabel.Nifti2Image
    image = image_class(pixels, affine, dtype=pixels.dtype)
    image.header.set_xyzt_units("mm" if unit_known else "unknown", "sec" if header.seconds else "unknown")
    image.header["pixdim"][4] = header.seconds or 1
    with gzip_if_named(file, picture.name) as stream:
        image.to_stream(stream)


WRITER = Writer(
    write,
    Capacity(
        colours=("grey",),
        blocks=(),
        dimensions=(1, 2, 3, 4, 5),
        types=(*PLAIN_TYPES, "complex64", "complex128"),
        holds_complex=True,
        calibration=True,
        time_step=True,
    ),
)
