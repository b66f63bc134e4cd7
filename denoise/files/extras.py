"""Optional dependencies, and how to install them."""

from contextlib import suppress
from pkgutil import resolve_name
from typing import NamedTuple

from inverse._shared.safe_output import UserError


class Requirement(NamedTuple):
    """An optional package, with the project's `extra` that includes it and the `pip` arguments to get it."""

    package: str
    probe: str
    """The "module:name" of an object that a recent enough version has. Spaces separate alternatives."""
    extra: str
    pip: str

    def check(self, what: str) -> None:
        """Import the package, or raise a `UserError` which says that `what` needs it."""
        for probe in self.probe.split():
            with suppress(ImportError, AttributeError):
                resolve_name(probe)
                return
        raise UserError(
            f"{what} needs the '{self.extra}' extra, and {self.package} is not installed; "
            f"run pip install {self.pip}, or install denoise-inverse[{self.extra}]"
        )


def _in_formats_extra(package: str, probe: str) -> Requirement:
    return Requirement(package, probe, "formats", package)


_DASK_EXTRA = "dask", '"dask[array,distributed]" "zarr>=3"'
DASK = Requirement("dask", "dask.array:Array", *_DASK_EXTRA)
DISTRIBUTED = Requirement("distributed", "distributed:Client", *_DASK_EXTRA)
ZARR = Requirement("zarr 3", "zarr:create_array", *_DASK_EXTRA)
CZI = Requirement(
    "pylibCZIrw 6.1", "pylibCZIrw.czi:CziReader.enumerate_subblocks_subset", "formats", '"pylibCZIrw>=6.1"'
)
ND2 = _in_formats_extra("nd2", "nd2:ND2File")
LIF = _in_formats_extra("liffile", "liffile:LifFile")
NIFTI = _in_formats_extra("nibabel", "nibabel:Nifti1Image")
DICOM = _in_formats_extra("pydicom", "pydicom.pixels:pixel_array")
MRC = _in_formats_extra("mrcfile", "mrcfile:open")
FITS = _in_formats_extra("astropy", "astropy.io.fits:open")
HEIC = _in_formats_extra("pillow-heif", "pillow_heif:open_heif pi_heif:open_heif")
AVIF = Requirement("Pillow 11.3", "PIL._avif:AvifDecoder", "formats", '"pillow>=11.3"')
RAW = _in_formats_extra("rawpy", "rawpy:imread")
