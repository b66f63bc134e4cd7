"""Packages that only some work needs, and how to install them."""

from pkgutil import resolve_name
from typing import NamedTuple

from inverse._safe_output import UserError


class Requirement(NamedTuple):
    package: str
    probe: str
    """The "module:name" of something that a recent enough version has."""
    extra: str
    pip: str

    def check(self, what: str) -> None:
        """Import the package, or say that `what` needs it."""
        try:
            resolve_name(self.probe)
        except (ImportError, AttributeError):
            raise UserError(
                f"{what} needs the '{self.extra}' extra, and {self.package} is not installed; "
                f"run pip install {self.pip}, or install denoise-inverse[{self.extra}]"
            ) from None


_DASK_EXTRA = "dask", '"dask[array,distributed]" "zarr>=3"'
DASK = Requirement("dask", "dask.array:Array", *_DASK_EXTRA)
DISTRIBUTED = Requirement("distributed", "distributed:Client", *_DASK_EXTRA)
ZARR = Requirement("zarr 3", "zarr:create_array", *_DASK_EXTRA)
