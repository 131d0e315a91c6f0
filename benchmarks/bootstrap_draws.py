"""How far the SE of 100 draws lies from that of 2,000 which are all fitted to the end."""

import warnings
from dataclasses import replace
from unittest import mock

import images
import mri
import numpy as np
import scans
from markdown_rows import print_table

import neurotpst as nt
from neurotpst.arrays import rms
from neurotpst.simulate.phantom import Phantom
from neurotpst.solve.protocol import TOLERANCE
from neurotpst.volume.errors import sampling
from neurotpst.volume.steering import adaptation

SEEDS = range(1, 5)
CUBE_EDGE = 4


def cropped(case, box):
    return replace(case, truth=case.truth[box], noisy=case.noisy[box], mask=case.mask[box])


def errors(case, n_draws, seed):
    """The SEs of the voxels, and of the means in cubes."""
    blocks = np.indices(case.mask.shape) // CUBE_EDGE
    cubes = case.image((1 + np.ravel_multi_index(blocks, case.mask.shape)) * case.mask)
    options = {"n_bootstrap": n_draws, "random_state": seed, "atlas_img": cubes}
    result = nt.denoise(case.image(case.noisy), case.image(case.mask), **options)
    return result.se_img.get_fdata()[case.mask], np.array(result.regions["se"])


def row(name, case):
    with (
        mock.patch.object(sampling, "_SHARE_FINISHED", 1),
        mock.patch.object(adaptation, "ROUGH_TOLERANCE", TOLERANCE),
    ):
        exact = errors(case, 2000, 0)
    found = {"Scan": name}
    runs = zip(*(errors(case, 100, seed) for seed in SEEDS), strict=True)
    for kind, ses, reference in zip(("Voxels", "Cubes"), runs, exact, strict=True):
        logs = np.log(ses / reference)
        found |= {f"{kind}: distance": f"{rms(logs):.1%}", f"{kind}: bias": f"{logs.mean():+.1%}"}
    return found


def cases():
    yield "`osem`", cropped(scans.draws("osem", 1)[0], np.s_[20:60, 30:80, 25:65])
    yield "T1 at 4%", cropped(mri.rician(mri.colin(), 4, 0), np.s_[40:80, 70:120, 70:110])
    yield "`brain`", cropped(images.phantom("brain", 0), np.s_[20:55, 30:70, 25:60])
    # Sharp, curved edges are where a Gaussian is least like the fit.
    radii = np.linalg.norm(np.indices((36,) * 3) - 19.5, axis=0)
    truth = 1 + 0.5 * np.tanh(3 * np.sin(radii / 2))
    noisy = truth + np.random.default_rng(0).normal(0, 0.25, truth.shape)
    yield "Shells", Phantom(truth, noisy, np.ones(truth.shape, bool), np.diag([2.0, 2, 2, 1]))


if __name__ == "__main__":
    warnings.simplefilter("ignore", nt.NeurotpstWarning)
    print_table("The bootstrap's draws", (row(*case) for case in cases()))
