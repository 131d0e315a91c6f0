from dataclasses import replace
from importlib import import_module
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from neurotpst import TPST


@pytest.fixture
def studies(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return import_module("paper_studies")


def test_without_r_the_peers_are_skipped_with_a_message(studies, monkeypatch, capsys):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(studies.mgcv_peer, "available", studies.mgcv_peer.available.__wrapped__)
    assert not list(studies.peers(studies.QUICK))
    assert "fits are skipped" in capsys.readouterr().out


def test_the_shared_set_up_gives_the_public_estimator(studies):
    domain = studies.DOMAINS["cuboid"]
    points, targets, mesh = domain.sample(2000), domain.sample(50, 1), domain.mesh()
    values = np.random.default_rng(0).normal(domain.signal(points))
    predicted, _ = studies.Fits(mesh, 3, points, targets).predict(values)
    assert predicted == pytest.approx(TPST(mesh).fit(points, values).predict(targets))


def test_stored_results_are_not_run_again(studies, tmp_path, capsys):
    plan = replace(studies.QUICK, missing_grids=((24, 8, 8),), missing_rates=(0.0,), n_targets=500)
    results = tmp_path / "results.jsonl"
    first = studies.records_of("6.2", plan, results)
    assert (studies.records_of("6.2", plan, results), len(first)) == (first, 8)
    assert len(results.read_text().splitlines()) == 4
    studies.print_tables("6.2", first)
    assert "| smooth | 24×8×8 | yes | " in capsys.readouterr().out


def test_an_effect_compares_settings_that_are_otherwise_alike(studies):
    tables = import_module("paper_tables")
    records = [
        dict.fromkeys(tables.FACTORS) | {"signal": signal, "degree": degree, "mise": mise}
        for signal, degree, mise in [
            ("a", 3, 1),
            ("a", 3, 3),
            ("a", 4, 1),
            ("b", 3, 2),
            ("b", 4, 3),
        ]
    ]
    (row,) = tables.effects(records, {"Degree": "degree", "Mesh": "mesh"})
    assert list(row.values()) == ["Degree", "1 of 2", "0.50", "1.00", "1.50"]


def test_the_block_takes_its_share_from_one_arm(studies):
    points = studies.slotted_cuboid().grid((60, 20, 20))
    kept = studies.without_block(points)
    assert len(kept) / len(points) == pytest.approx(0.88, abs=1e-4)
    assert (kept[:, 1] < 0).sum() == (points[:, 1] < 0).sum()


def test_the_image_study_finds_the_noise_in_the_residual(studies, tmp_path):
    offsets = np.indices((20, 20, 20)) - 9.5
    noisy = np.random.default_rng(0).normal(2 + np.sin(offsets[0] / 4), 0.1)
    for name, volume in {"image": noisy, "mask": 1.0 * (np.square(offsets).sum(0) < 81)}.items():
        nib.save(nib.Nifti1Image(volume, np.diag([2, 2, 2, 1])), tmp_path / f"{name}.nii")
    (row,) = studies.fit_image(0, str(tmp_path / "image.nii"), str(tmp_path / "mask.nii"), 3, 1)
    assert row["RMSE"] == pytest.approx(0.1, rel=0.1)
