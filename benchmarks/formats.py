"""Reading and writing as the commands do, against each format's own library."""

import gzip
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import imagecodecs
import liffile
import mrcfile
import nd2
import nibabel
import numpy as np
import pydicom
import rawpy
import tifffile
from astropy.io import fits
from common import best_time, main, table
from instrument_files import lif_file, lif_image, nd2_file, z_loop
from PIL import Image
from pylibCZIrw import czi

from denoise.engine.stack import Stack
from denoise.files.output import Output
from denoise.files.source import open_source

SHAPE = (100, 1024, 1024)
QUICK_PLANES = 20  # of that stack, for the comparison by processor time


def write_dicom(folder, stack):
    folder.mkdir(exist_ok=True)
    for z, plane in enumerate(stack):
        data = pydicom.Dataset()
        data.SOPClassUID, data.SeriesInstanceUID = pydicom.uid.CTImageStorage, "1.2.3"
        data.ImagePositionPatient, data.ImageOrientationPatient = [0, 0, z], [1, 0, 0, 0, 1, 0]
        data.set_pixel_data(plane, "MONOCHROME2", 16)
        data.save_as(folder / f"{z:03}.dcm", enforce_file_format=True)


def copy_dicom(old, new):
    files = [pydicom.dcmread(path) for path in sorted(old.iterdir())]
    stack = np.stack([data.pixel_array for data in files])
    new.mkdir(exist_ok=True)
    for z, (data, plane) in enumerate(zip(files, stack)):
        data.set_pixel_data(plane, "MONOCHROME2", 16)
        data.save_as(new / f"{z:03}.dcm")


def write_czi(path, stack):
    with czi.create_czi(str(path)) as file:
        for z, plane in enumerate(stack):
            file.write(plane[..., None], plane={"Z": z})


def copy_czi(old, new):
    with czi.open_czi(str(old)) as file:
        stack = np.stack([file.read(plane={"Z": z})[..., 0] for z in range(*file.total_bounding_box["Z"])])
    tifffile.imwrite(new, stack, ome=True)


def write_nd2(path, stack):
    nd2_file(dict(enumerate(stack[..., None, None])), z_loop(len(stack)), path=path)


def write_lif(path, stack):
    lif_file(lif_image("stack", stack, "ZYX"), path=path)


def to_ome_tiff(read):
    return lambda old, new: tifffile.imwrite(new, read(old), ome=True)


def write_nifti(path, stack):
    nibabel.Nifti1Image(stack.T, np.eye(4)).to_filename(path)


def write_fits_gz(path, stack):
    with gzip.open(path, "wb", compresslevel=1) as file:
        fits.writeto(file, stack)


def read_nifti(path):
    return np.asarray(nibabel.load(path, mmap=False).dataobj).T


def pair(read, write):
    return write, lambda old, new: write(new, read(old))


LIBRARIES = {  # how to make a file, and how to read and write it
    ".tif": pair(tifffile.imread, tifffile.imwrite),
    ".npy": pair(np.load, np.save),
    ".nii": pair(read_nifti, write_nifti),
    ".nii.gz": pair(read_nifti, write_nifti),
    ".mrc": pair(mrcfile.read, lambda path, stack: mrcfile.write(path, stack, overwrite=True)),
    ".fits": pair(
        lambda path: fits.getdata(path, memmap=False),
        lambda path, stack: fits.writeto(path, stack, overwrite=True),
    ),
    ".fits.gz": pair(
        lambda path: fits.getdata(path, memmap=False),
        write_fits_gz,
    ),
    ".dcm": (write_dicom, copy_dicom),
    ".czi": (write_czi, copy_czi),
    ".nd2": (write_nd2, to_ome_tiff(nd2.imread)),
    ".lif": (write_lif, to_ome_tiff(liffile.imread)),
}


def output_name(suffix):
    return "new.ome.tif" if suffix in (".czi", ".nd2", ".lif") else f"new{suffix}"


def ours(old, new):
    members = []
    if old.is_dir():
        from denoise.files.dicom.source import DicomSource

        (members,) = DicomSource.group_into_sets(sorted(old.iterdir()))
        new.mkdir(exist_ok=True)
    source = open_source(members[0] if members else old, members=members, undeveloped=new.suffix == ".dng")
    arrays = source.read()
    stack = Stack(arrays[0], source.headers[0])
    assert all(stack.part(box).has_data() for box in stack.part_boxes())
    output = new / members[0].name if members else new
    Output(output, source, source.headers, None, lambda other: new / other.name).write(arrays)


def to_disk(path):
    for file in path.iterdir() if path.is_dir() else [path]:
        with file.open("rb+") as opened:
            os.fsync(opened.fileno())


def remove(path):
    shutil.rmtree(path) if path.is_dir() else path.unlink()


def noisy_stack(planes):
    plane = np.random.default_rng(0).poisson(200, SHAPE[1:]).astype("u2")
    return plane + np.arange(planes, dtype="u2")[:, None, None]


def stack(_):
    """Ours always waits for the disk, so that an output is whole even after a power cut."""
    data = noisy_stack(SHAPE[0])

    def row(suffix, folder):
        make, copy = LIBRARIES[suffix]
        old, new = folder / f"old{suffix}", folder / output_name(suffix)
        make(old, data)
        to_disk(old)
        ways = [lambda: copy(old, new), lambda: (copy(old, new), to_disk(new)), lambda: ours(old, new)]
        times = []
        for way in ways * (1 if suffix.endswith("gz") else 5):
            times.append(best_time(way, 1))
            remove(new)
        cached, synced, own = np.reshape(times, (-1, 3)).min(axis=0).tolist()
        return [suffix, cached, synced, own, own / synced, own / cached]

    def rows():
        for suffix in LIBRARIES:
            with tempfile.TemporaryDirectory() as folder:
                yield row(suffix, Path(folder))

    table(
        ["Format", "Library (s)", "With fsync (s)", "Ours (s)", "Ours / with fsync", "Ours / without"], rows()
    )


def develop(old, new):
    with rawpy.imread(str(old)) as raw:
        tifffile.imwrite(new, raw.postprocess(use_camera_wb=True, no_auto_bright=True, output_bps=16))


def copy_mosaic(old, new):
    with rawpy.imread(str(old)) as raw:
        tifffile.imwrite(new, raw.raw_image)


def pictures(data, folder):
    """Yield a name, an input, an output, and the library's way from one to the other."""
    photo = np.tile(np.asarray(Image.open(min((data / "bsd").glob("*.png")))), (4, 4, 1))
    ways = {
        ".png": lambda old, new: imagecodecs.imwrite(new, imagecodecs.imread(old), level=2),
        ".jpg": lambda old, new: Image.open(old).save(new, quality=98, subsampling="4:4:4"),
    }
    for suffix, copy in ways.items():
        Image.fromarray(photo).save(old := folder / f"old{suffix}", quality=95)
        yield suffix, old, folder / f"new{suffix}", copy
    for suffix, copy in (".tif", develop), (".dng", copy_mosaic):
        yield f".dng to {suffix}", data / "formats" / "colorchart.dng", folder / f"new{suffix}", copy


def processor(data):
    """The least processor time of paired runs, which a busy machine disturbs little."""

    def stacks(folder):
        for suffix, (make, copy) in LIBRARIES.items():
            make(old := folder / f"old{suffix}", noisy_stack(QUICK_PLANES // (4 if "gz" in suffix else 1)))
            yield suffix, old, folder / output_name(suffix), copy

    def row(name, old, new, copy):
        times = []
        for way in [lambda: (copy(old, new), to_disk(new)), lambda: ours(old, new)] * 6:
            start = time.process_time()
            way()
            times.append(1000 * (time.process_time() - start))
            remove(new)
        library, own = np.reshape(times, (-1, 2)).min(axis=0).tolist()
        return [name, library, own, own / library]

    with tempfile.TemporaryDirectory() as name:
        cases = (case for kind in (stacks(Path(name)), pictures(data, Path(name))) for case in kind)
        table(["Format", "Library (ms)", "Ours (ms)", "Ratio"], (row(*case) for case in cases))


def start_up(_):
    """The processor time of a new process that imports the commands. Run it in two checkouts to compare."""
    code = "import time, denoise.cli; print(time.process_time())"
    times = [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(7)]
    table(["Least of 7 (ms)"], [[1000 * min(times)]])


if __name__ == "__main__":
    main(__doc__, stack, processor, start_up)
