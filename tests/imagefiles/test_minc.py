"""MINC files with an irregular axis, written here as the format's reference lays them out."""

import numpy as np
import pytest
from scipy.io import netcdf_file

from neurotpst import InputError
from neurotpst.imagefiles.scan import load_scan

AXES = {"time": [0, 30, 120], "zspace": range(4), "yspace": range(5), "xspace": range(6)}
VALUES = np.random.default_rng(0).random((3, 4, 5, 6), dtype=np.float32)


def attributes(axis, irregular):
    return {"spacing": b"irregular" if axis == irregular else b"regular__", "step": 2.0}


def write_minc1(path, irregular):
    with netcdf_file(path, "w") as file:
        for axis, places in AXES.items():
            file.createDimension(axis, len(places))
            variable = file.createVariable(axis, "d", (axis,))
            variable[:] = places
            for name, value in attributes(axis, irregular).items():
                setattr(variable, name, value)
        file.createVariable("image", "f", tuple(AXES))[:] = VALUES
        for name, value in (("image-min", 0), ("image-max", 1)):
            file.createVariable(name, "d", ("time",))[:] = value


def write_minc2(path, irregular):
    with pytest.importorskip("h5py").File(path, "w") as file:
        for axis, places in AXES.items():
            stored = file.create_dataset(f"minc-2.0/dimensions/{axis}", data=np.array(places))
            stored.attrs.update({k: np.array(v) for k, v in attributes(axis, irregular).items()})
        image = file.create_group("minc-2.0/image/0")
        image.update({"image": VALUES, "image-min": 0.0, "image-max": 1.0})
        image["image"].attrs["dimorder"] = np.bytes_(",".join(AXES))


@pytest.mark.parametrize("write", [write_minc1, write_minc2])
def test_uneven_frames_are_read_and_uneven_slices_refused(tmp_path, write):
    write(tmp_path / "dynamic.mnc", "time")
    scan = load_scan(tmp_path / "dynamic.mnc")
    assert np.array_equal([*scan.frames()], VALUES.transpose(0, 3, 2, 1))
    assert scan.grid.voxel_size.tolist() == [2, 2, 2]
    assert scan.paths == [tmp_path / "dynamic.mnc"]
    write(tmp_path / "uneven.mnc", "zspace")
    with pytest.raises(InputError, match="unevenly spaced slices"):
        load_scan(tmp_path / "uneven.mnc")
