"""Small input files, under the names that the manual's examples use."""

import shutil

import nibabel as nib
import numpy as np
from cohorts import PET, ROOT, dataset, write_json
from scipy.ndimage import gaussian_filter

from neurotpst.datasets import horseshoe

SHAPE = (30, 30, 30)
_UPTAKE = (0.5, 0.8, 1, 0.9, 0.8, 0.7)
_LATE = {"FrameTimesStart": [3000, 3300, 3600, 3900], "FrameDuration": [300] * 4}


def write_inputs(folder):
    rng = np.random.default_rng(0)
    for name, data in _volumes(rng).items():
        img = nib.Nifti1Image(data, nib.affines.from_matvec(2 * np.eye(3), [-29, -29, -29]))
        img.header.set_xyzt_units("mm", "sec")
        img.to_filename(folder / f"{name}.nii.gz")
    write_json(folder / "dynamic.json", {"FrameDuration": [300] * len(_UPTAKE)})
    write_json(folder / "late.json", _LATE)
    (folder / "labels.tsv").write_text("index\tname\n1\tShell\n2\tCore\n")
    (folder / "composites.tsv").write_text("name\tregion\nBrain\tShell\nBrain\tCore\n")
    (folder / "dwi.bval").write_text("0" + " 1000" * 6 + "\n")
    (folder / "sub-01_aslcontext.tsv").write_text("volume_type\n" + "control\nlabel\n" * 4)
    _write_tables(folder, rng)
    _write_bids(folder)
    shutil.copytree(ROOT / "templates", folder / "templates")


def _volumes(rng):
    """A ball with a bright shell."""
    radius = np.linalg.norm(np.indices(SHAPE) - 14.5, axis=0)
    labels = ((radius < 12) * 1 + (radius < 8)).astype(np.uint8)
    truth = gaussian_filter(np.array([0.0, 4, 1.5])[labels], 1)

    def measured(signal, sd):
        noise = gaussian_filter(rng.standard_normal(SHAPE), 0.6)
        return (signal + sd * noise / noise.std()).astype(np.float32)

    halves = measured(truth, 0.5), measured(truth, 0.5)
    return {
        "pet": (halves[0] + halves[1]) / 2,
        "half1": halves[0],
        "half2": halves[1],
        "truth": truth.astype(np.float32),
        "dynamic": np.stack([measured(share * truth, 0.3) for share in _UPTAKE], axis=-1),
        "T1": measured(np.array([0, 60, 100])[labels], 2),
        "mask": (labels > 0).astype(np.uint8),
        "labels": labels,
        "dwi": np.abs(np.stack([measured(s * truth, 0.1) for s in (2, *_UPTAKE)], axis=-1)),
        "sub-01_asl": np.stack([measured(s * truth, 0.1) for s in (10, 9.9) * 4], axis=-1),
        "late": np.stack([measured(truth, 0.7) for _ in range(4)], axis=-1),
    }


def _write_tables(folder, rng):
    domain = horseshoe()
    points = domain.sample(2000, rng)
    rows = np.column_stack([points, rng.normal(domain.signal(points))])
    np.savetxt(folder / "table.csv", rows, "%.4f", ",", header="x,y,z,value", comments="")
    np.savetxt(folder / "other.csv", rows[:50, :3], "%.4f", ",", header="x,y,z", comments="")


def _write_bids(folder):
    """A raw study, and PETPrep's derivative of it."""
    raw = dataset(folder / "study")
    prepared = dataset(raw / "derivatives" / "petprep", "PETPrep")
    for subject, source in (("sub-01", "half1"), ("sub-02", "half2")):
        for root, name, fields, scan in (
            (raw, "pet", PET, source),
            (prepared, "space-T1w_desc-preproc_pet", PET | _LATE, "late"),
        ):
            sidecar = write_json(root / subject / "pet" / f"{subject}_{name}.json", fields)
            shutil.copy(folder / f"{scan}.nii.gz", sidecar.with_suffix(".nii.gz"))
        mask = prepared / subject / "pet" / f"{subject}_space-T1w_desc-brain_mask.nii.gz"
        shutil.copy(folder / "mask.nii.gz", mask)
        (anatomy := prepared / subject / "anat").mkdir()
        for suffix in (".nii.gz", ".tsv"):
            shutil.copy(folder / f"labels{suffix}", anatomy / f"{subject}_seg-gtm_dseg{suffix}")
