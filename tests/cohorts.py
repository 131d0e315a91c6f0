"""Tiny BIDS datasets, and the ways to run the App on them."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import nibabel as nib
import numpy as np
import pytest
from scans import MASK, image, noisy, saved, series

import neurotpst as nt
from neurotpst.cli.bids import main

ROOT = Path(__file__).resolve().parents[1]
# Finds this environment's commands, even if it was not activated.
ENVIRONMENT = os.environ | {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
}
FOLDERS = {"pet": "pet", "T1w": "anat", "T2w": "anat", "asl": "perf", "bold": "func", "dwi": "dwi"}
PET = {
    "Manufacturer": "Maker",
    "ManufacturersModelName": "Model",
    "Units": "Bq/mL",
    "TracerName": "FDG",
    "TracerRadionuclide": "F18",
    "InjectedRadioactivity": 200,
    "InjectedRadioactivityUnits": "MBq",
    "InjectedMass": "n/a",
    "InjectedMassUnits": "n/a",
    "SpecificRadioactivity": "n/a",
    "SpecificRadioactivityUnits": "n/a",
    "ModeOfAdministration": "bolus",
    "TimeZero": "10:00:00",
    "ScanStart": 0,
    "InjectionStart": 0,
    "FrameTimesStart": [0],
    "FrameDuration": [60],
    "AcquisitionMode": "list mode",
    "ImageDecayCorrected": True,
    "ImageDecayCorrectionTime": 0,
    "ReconMethodName": "OSEM",
    "ReconMethodParameterLabels": ["none"],
    "ReconFilterType": "none",
    "AttenuationCorrection": "CT",
}


def write_json(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content))
    return path


def read_json(path):
    return json.loads(path.read_text())


def dataset(root, pipeline=None, name="Study"):
    made = {"DatasetType": "derivative", "GeneratedBy": [{"Name": pipeline}]} if pipeline else {}
    write_json(root / "dataset_description.json", {"Name": name, "BIDSVersion": "1.10.0", **made})
    return root


def add(root, stem, data=None, fields=None, folder=None):
    """Put an image, such as "sub-01_ses-a_pet", in its folder; with `fields`, a sidecar too."""
    parts = stem.split("_")
    levels = [part for part in parts if part.startswith(("sub-", "ses-"))]
    path = root.joinpath(*levels, folder or FOLDERS[parts[-1]], f"{stem}.nii.gz")
    path.parent.mkdir(parents=True, exist_ok=True)
    img = image(noisy(sum(stem.encode())) if data is None else data)
    img.header.set_xyzt_units("mm", "sec")
    if fields is not None:
        write_json(path.with_name(f"{stem}.json"), fields)
    return saved(img, path)


def add_mask(root, entities, mask=MASK, folder="pet"):
    return add(root, f"{entities}_desc-brain_mask", mask, folder=folder)


def add_dynamic(root, stem):
    return add(root, stem, series(2), PET | {"FrameTimesStart": [0, 60], "FrameDuration": [60, 60]})


def cohort(root, n_subjects):
    for number in range(1, n_subjects + 1):
        add(dataset(root), f"sub-{number:02}_pet", fields=PET)
    return root


def app(*arguments):
    return main([str(argument) for argument in arguments])


@contextmanager
def blank_reports():
    """Drawing a report takes longer than denoising a tiny image."""
    with mock.patch.object(nt.DenoiseResult, "generate_report", return_value=b"<html></html>"):
        yield


def denoised(output):
    return sorted(p for p in output.glob("sub-*/**/*_desc-tpst_*.nii.gz") if "_mask" not in p.name)


def assert_same_images(first, second):
    ours, theirs = denoised(first), denoised(second)
    assert ours
    assert [path.name for path in ours] == [path.name for path in theirs]
    for one, other in zip(ours, theirs, strict=True):
        np.testing.assert_array_equal(nib.load(one).dataobj, nib.load(other).dataobj)


def validate(output):
    if not shutil.which("bids-validator-deno", path=ENVIRONMENT["PATH"]):
        pytest.skip("bids-validator-deno is not installed")
    command = ["bids-validator-deno", output, "--json"]
    environment = ENVIRONMENT | {"DENO_NO_UPDATE_CHECK": "1"}
    ran = subprocess.run(command, env=environment, capture_output=True, text=True)
    issues = json.loads(ran.stdout)["issues"]["issues"]
    errors = [issue for issue in issues if issue["severity"] == "error"]
    assert not errors, errors
    assert ran.returncode == 0
