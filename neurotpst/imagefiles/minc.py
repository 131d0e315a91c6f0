"""MINC series whose frames are unevenly spaced in time, as those of dynamic PET are.

nibabel refuses any irregular axis. Frame times are not used here, so it is told that time is even.
"""

from pathlib import Path
from types import SimpleNamespace
from typing import Any

from nibabel.externals.netcdf import netcdf_file
from nibabel.fileholders import FileHolder
from nibabel.minc1 import Minc1File, Minc1Image
from nibabel.minc2 import Minc2File, Minc2Image
from nibabel.openers import ImageOpener

from neurotpst.errors import InputError

_REGULAR = b"regular__"


def is_refused_as_irregular(error: Exception) -> bool:
    """Whether nibabel raised `error` for an irregular axis."""
    return "Irregular spacing" in str(error)


def open_irregular(path: Path, is_minc2: bool, title: str) -> Any:
    """The image at `path`, unless it is a spatial axis that is irregular."""
    try:
        minc = _minc2_file(path) if is_minc2 else _minc1_file(path)
    except ValueError as error:
        if not is_refused_as_irregular(error):
            raise
        raise InputError(
            f"{title} has unevenly spaced slices. Put it on a regular grid, with mincresample."
        ) from error
    kind: Any = Minc2Image if is_minc2 else Minc1Image
    header = kind.header_class(minc.get_data_dtype(), minc.get_data_shape(), minc.get_zooms())
    files = {"image": FileHolder(str(path))}
    return kind(kind.ImageArrayProxy(minc), minc.get_affine(), header, file_map=files)


def _minc1_file(path: Path) -> Any:
    with ImageOpener(str(path)) as stream:
        file = netcdf_file(stream)
    for name in file.variables["image"].dimensions:
        if not name.endswith("space"):
            file.variables[name].spacing = _REGULAR
    return Minc1File(file)


def _minc2_file(path: Path) -> Any:
    import h5py

    content = h5py.File(path, "r")["minc-2.0"]
    axes = {
        name: axis
        if name.endswith("space")
        else SimpleNamespace(attrs={**axis.attrs, "spacing": _REGULAR})
        for name, axis in content["dimensions"].items()
    }
    return Minc2File({"minc-2.0": {"image": content["image"], "dimensions": axes}})
