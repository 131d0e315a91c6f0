"""Error over the best Gaussian's, beside DIPY's nlmeans and BM4D: ``accuracy.py TABLE``."""

import argparse
import warnings
from dataclasses import dataclass, replace

import images
import nibabel as nib
import numpy as np
import peers
import scans
from markdown_rows import print_table
from scipy import ndimage

import neurotpst as nt
from neurotpst.simulate.phantom import Phantom

# The peers are slow, so they get a block, and are judged this far inside it.
BLOCK, MARGIN = (40, 40, 32), 4


@dataclass(frozen=True, eq=False)
class Repeated(Phantom):
    """A real scan. Its `truth` is a second measurement, whose own noise is taken off the error."""

    def rmse(self, volume):
        floor = super().rmse(self.noisy) ** 2 / 2
        return float(np.sqrt(max(super().rmse(volume) ** 2 - floor, 0)))


def block_of(case):
    """A block from the brain's side inwards, and the case cut to it."""
    voxels = np.argwhere(case.mask)
    centre = voxels.mean(axis=0) - (0.2 * np.ptp(voxels[:, 0]), 0, 0)
    firsts = np.clip(centre - np.divide(BLOCK, 2), 0, None).astype(int)
    box = tuple(slice(first, first + n) for first, n in zip(firsts, BLOCK, strict=True))
    inner = ndimage.binary_erosion(np.ones(case.mask[box].shape), iterations=MARGIN)
    return box, replace(
        case, truth=case.truth[box], noisy=case.noisy[box], mask=case.mask[box] & inner
    )


def row(name, cases, replicates, **ways):
    """Means over the `cases`. `ways` are further settings to try, by their column's title."""
    errors, settings = [], None
    for case, replicate in zip(cases, replicates, strict=True):
        gaussian, ours = case.best_gaussian()[1], images.denoised(case)
        whole = {"Input": case.noisy, "**No option**": ours}
        whole |= {way: images.denoised(case, **given) for way, given in ways.items()}
        whole["`--replicate`"] = images.denoised(case, replicate_img=case.image(replicate))

        box, block = block_of(case)
        noise = (case.noisy - replicate)[box] / np.sqrt(2)
        settings = settings or peers.tuned_nlmeans(block.noisy, noise[block.mask].std(), block.rmse)
        part = {
            "Block: no option": ours[box],
            "`nlmeans`": peers.nlmeans(block.noisy, *settings),
            "BM4D": peers.bm4d(block.noisy, noise * noise[block.mask].std() / noise.std()),
        }
        errors.append(
            {way: case.rmse(fit) / case.rmse(gaussian) for way, fit in whole.items()}
            | {way: block.rmse(fit) / block.rmse(gaussian[box]) for way, fit in part.items()}
        )
    title = name if " " in name else f"`{name}`"
    return {"Scan": title} | {way: f"{np.mean([e[way] for e in errors]):.3f}" for way in errors[0]}


def _others(cases):
    return [case.noisy for case in [*cases[1:], cases[0]]]


def reconstructed():
    for name in scans.SCANS:
        cases, stated = scans.draws(name), {"noise_fwhm": scans.nominal_fwhm(name)}
        yield row(name, cases, _others(cases), **{"Nominal filter": stated})


def templates():
    for name in images.available(images.IMAGES):
        cases = [images.phantom(name, seed) for seed in range(scans.N_DRAWS)]
        yield row(name, cases, _others(cases))


def real():
    def load(name):
        img = nib.load(images.DATA / f"mri/{name}.nii.gz")
        return img.get_fdata(), img.affine

    (dwi, affine), mask = load("dwi_twice_slab"), load("dwi_twice_slab_mask")[0] > 0
    pairs = {
        "Diffusion MRI, frames 3, 12 and 24": [(3, 24), (12, 33), (24, 3)],
        "Diffusion MRI, frames 7, 17 and 40 †": [(7, 28), (17, 38), (40, 19)],
        "Diffusion MRI, both b=0 frames": [(0, 21), (21, 0)],
    }
    for name, frames in pairs.items():
        cases = [Repeated(dwi[..., other], dwi[..., own], mask, affine) for own, other in frames]
        yield row(name, cases, [case.truth for case in cases])
    (one, affine), (other, _) = load("asl_perfusion_half1"), load("asl_perfusion_half2")
    mask = load("asl_mask")[0] > 0
    cases = [Repeated(other, one, mask, affine), Repeated(one, other, mask, affine)]
    yield row("ASL perfusion, both halves", cases, [other, one])


TABLES = {table.__name__: table for table in (reconstructed, real, templates)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=TABLES)
    table = parser.parse_args().table
    warnings.simplefilter("ignore", nt.NeurotpstWarning)
    print_table(f"RMSE over the best Gaussian's: {table}", TABLES[table]())
