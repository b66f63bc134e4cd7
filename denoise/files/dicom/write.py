"""Turning a DICOM data set into a derived one, as PS3.3 C.7.6.1 asks."""

from datetime import datetime
from typing import Any

from pydicom import Dataset, uid

from ...arrays.header import Pixels
from ..metadata import cleanup
from ..source import Capacity, Writer

_OUTDATED_ATTRIBUTES = {
    "IconImageSequence": cleanup.PREVIEW,
    **dict.fromkeys(("DigitalSignaturesSequence", "MACParametersSequence"), "signatures"),
    **dict.fromkeys(("SmallestImagePixelValue", "LargestImagePixelValue", "HistogramSequence"), "statistics"),
    **dict.fromkeys(("SmallestPixelValueInSeries", "LargestPixelValueInSeries"), "statistics"),
}
_OLD_FILE_ATTRIBUTES = ("ExtendedOffsetTable", "ExtendedOffsetTableLengths", "InstanceCreatorUID")
_LOSSY_SYNTAXES = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit)
_MAX_DESCRIPTION = 1024  # characters
_PALETTE_TAGS = range(0x00281101, 0x00281224)
_FLOAT_PIXEL_KEYWORDS = {4: "FloatPixelData", 8: "DoubleFloatPixelData"}

# DICOM is written only from DICOM, as no other source has the patient and study that a file needs.
WRITER = Writer(None, Capacity(types=()))


def is_indexed(data: Any) -> bool:
    """Return whether the values are a palette's indices. In nuclear medicine they are counts all the same."""
    return data.PhotometricInterpretation == "PALETTE COLOR" and data.get("Modality") != "NM"


def make_derived(data: Any, frames: Pixels, series: str, history: str, removed: list[str]) -> list[str]:
    """Give a data set these stored frames and a new instance UID, in the new `series`. Return notes."""
    # Parse every element: those never read would be written as they stand, even if misencoded.
    list(data.iterall())
    sop_class = data.get("SOPClassUID") or data.file_meta.get("MediaStorageSOPClassUID")
    data.SOPClassUID = sop_class or uid.SecondaryCaptureImageStorage
    if data.get("SOPInstanceUID"):
        source = Dataset()
        source.ReferencedSOPClassUID, source.ReferencedSOPInstanceUID = data.SOPClassUID, data.SOPInstanceUID
        data.SourceImageSequence = [source]
    data.SOPInstanceUID = data.file_meta.MediaStorageSOPInstanceUID = uid.generate_uid(prefix=None)
    data.SeriesInstanceUID = series
    data.ImageType = _derived_type(data.get("ImageType"))
    for kind in ("Shared", "PerFrame"):
        for groups in data.get(f"{kind}FunctionalGroupsSequence", ()):
            for item in (item for group in groups if group.VR == "SQ" for item in group.value):
                if "FrameType" in item:
                    item.FrameType = _derived_type(item.FrameType)
    steps = data.get("DerivationDescription"), f"Noise or blur reduced by {history or 'denoise-inverse'}"
    data.DerivationDescription = "; ".join(filter(None, steps))[-_MAX_DESCRIPTION:]
    data.InstanceCreationDate, data.InstanceCreationTime = f"{datetime.now():%Y%m%d %H%M%S}".split()
    data.preamble = None  # The preamble may be a TIFF header that points to the old pixels.
    removed += [description for key, description in _OUTDATED_ATTRIBUTES.items() if key in data]
    for key in filter(data.__contains__, (*_OUTDATED_ATTRIBUTES, *_OLD_FILE_ATTRIBUTES)):
        del data[key]
    return _set_pixels(data, frames)


def _derived_type(kinds: Any) -> list[str]:
    """Return an ImageType or FrameType value with its first entry set to DERIVED."""
    kinds = [kinds] if isinstance(kinds, str) else list(kinds or ())
    return ["DERIVED", *(kinds[1:] or ["SECONDARY"])]


def _set_pixels(data: Any, frames: Pixels) -> list[str]:
    """Store the frames uncompressed, update the attributes that describe them, and return notes."""
    notes, syntax = [], data.file_meta.TransferSyntaxUID
    if syntax.is_compressed:
        data.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        if syntax in _LOSSY_SYNTAXES:  # Once the syntax is gone, only this attribute tells of the loss.
            data.LossyImageCompression = "01"
        notes.append(f"written without its compression, {syntax.name}")
    if is_indexed(data):
        if frames.itemsize > 1 and "Ultrasound" in uid.UID(data.SOPClassUID).name:
            frames = (frames >> 8).astype("u1")
            notes.append("the palette's 16 bits are cut to the 8 that ultrasound allows for RGB")
        for tag in [tag for tag in data.keys() if tag in _PALETTE_TAGS]:  # noqa: SIM118
            del data[tag]
        data.BitsStored = 8 * frames.itemsize
        data.HighBit, data.PixelRepresentation = data.BitsStored - 1, 0
        notes.append("the palette cannot hold the new colours: written as full colour")
    if frames.ndim == 4:
        data.PhotometricInterpretation, data.SamplesPerPixel, data.PlanarConfiguration = "RGB", 3, 0
    data.BitsAllocated = 8 * frames.itemsize
    stored_type = frames.dtype.newbyteorder("<" if syntax.is_little_endian else ">")
    values = frames.astype(stored_type, copy=False).tobytes()
    if frames.dtype.kind == "f":
        setattr(data, _FLOAT_PIXEL_KEYWORDS[frames.itemsize], values)
    else:
        data.add_new("PixelData", "OB" if frames.itemsize == 1 else "OW", values + bytes(len(values) % 2))
    return notes
