import re

import nibabel as nib
import numpy as np
import pytest
from scans import image, noisy, saved

from neurotpst.cli.main import main


def test_the_demo_prints_the_errors_of_the_images_that_it_writes(tmp_path, capsys):
    folder = tmp_path / "new" / "demo"
    assert main(["demo", str(folder)]) == 0
    printed = [float(n) for n in re.findall(r" (0\.\d{4})$", capsys.readouterr().out, re.MULTILINE)]
    truth, mask, *versions = (
        nib.load(folder / f"{name}.nii.gz").get_fdata()
        for name in ("truth", "mask", "noisy", "gaussian", "denoised")
    )
    errors = [np.sqrt(np.mean((version - truth)[mask > 0] ** 2)) for version in versions]
    assert printed == pytest.approx(errors, abs=1e-4)
    assert errors == sorted(errors, reverse=True)
    assert (folder / "comparison.png").read_bytes().startswith(b"\x89PNG")


def test_the_demo_spares_a_users_files(tmp_path, capsys):
    saved(image(noisy()), tmp_path / "mask.nii.gz")
    assert main(["demo", str(tmp_path)]) == 2
    assert "would be overwritten" in capsys.readouterr().err
