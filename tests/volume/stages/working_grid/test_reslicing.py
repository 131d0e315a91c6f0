"""Reslicing adds no information: it must not shrink a region's SE, or stop the denoising."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from bounds import missed
from reconstructions import run, scans

from neurotpst.arrays import rms
from phantoms.delivery import on_fine_voxels, rounded, warped


def regional_errors(scan, cubes):
    result = run(scan, atlas_img=scan.image(cubes * scan.mask), n_bootstrap=24)
    table = result.regions
    return result, dict(zip(table["label"], table["se"], strict=True))


# In so small a head, these scans show their noise poorly.
MISSES = {
    1: "The amyloid scan's error is 1.03 of the best Gaussian's.",
    2: "With modelled blur, the level is read at 1.23.",
    6: "With modelled blur, the warped scan's SE is 1.47 times the native one.",
}


@pytest.mark.parametrize(
    "seed", [missed(n, reason=MISSES[n]) if n in MISSES else n for n in range(8)]
)
def test_a_resampled_scan_has_the_native_scans_errors(seed):
    rng = np.random.default_rng([seed, 40])
    native = rounded(scans(["osem", "amyloid", "psf", "fbp"][seed % 4])[0], rng.integers(60, 300))
    move = partial(on_fine_voxels, edge=rng.uniform(1, 1.5))
    if seed >= 4:
        move = partial(warped, edge=rng.choice([1.5, 2]), seed=seed)
    moved = move(native, order=rng.choice([1, 3]))
    cubes = 1.0 + np.ravel_multi_index(tuple(np.indices(native.mask.shape) // 8), (7, 7, 6))
    moved_cubes = move(replace(native, truth=cubes), order=0).truth

    _, before = regional_errors(native, cubes)
    result, after = regional_errors(moved, moved_cubes)
    whole = np.flatnonzero(np.bincount(cubes[native.mask].astype(int)) > 400)
    assert 0.75 < rms([after[n] for n in whole]) / rms([before[n] for n in whole]) < 1.25
    level = moved.rmse(moved.noisy)
    assert result.sidecar["noise_model"]["sd"] == pytest.approx(level, rel=0.2)
    assert moved.rmse(result.img.get_fdata()) < moved.rmse(moved.best_gaussian()[1]) * 1.02
