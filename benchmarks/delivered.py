"""The noise, the error and the SE on scans as scanners and pipelines deliver them.

Usage: ``delivered.py TABLE``.
"""

import argparse
import warnings
from dataclasses import replace
from functools import partial

import images
import mri
import numpy as np
import scans
from markdown_rows import print_table
from mri import Repeated, load
from scipy import ndimage

import neurotpst as nt
from neurotpst.arrays import rms
from phantoms.delivery import (
    filtered,
    on_fine_voxels,
    resliced,
    rounded,
    upsampled,
    warped,
    zero_filled,
)
from phantoms.protocols import PROTOCOLS

CUBE_MM = 16


def _pair(one, other, mask, affine):
    return [Repeated(other, one, mask, affine), Repeated(one, other, mask, affine)]


def _low_field():
    (thrice, affine), mask = load("lowfield_t2_thrice"), load("lowfield_t2_mask")[0] > 0
    others = (np.delete(thrice, own, axis=-1).mean(axis=-1) for own in (0, 1))
    return [Repeated(rest, thrice[..., own], mask, affine, 2) for own, rest in enumerate(others)]


def _diffusion(frame):
    (dwi, affine), mask = load("dwi_twice_slab"), load("dwi_twice_slab_mask")[0] > 0
    return _pair(dwi[..., frame], dwi[..., frame + 21], mask, affine)


def _asl_2d():
    (one, affine), (other, _) = load("asl_perfusion_half1"), load("asl_perfusion_half2")
    return _pair(one, other, load("asl_mask")[0] > 0, affine)


def _asl_3d():
    twice, affine = load("asl3d_perfusion_twice")
    return _pair(twice[..., 0], twice[..., 1], load("asl3d_mask")[0] > 0, affine)


def _t1():
    head, box = mri.colin(), np.s_[30:130, 50:160, 70:120]
    block = replace(head, truth=head.truth[box], noisy=head.noisy[box], mask=head.mask[box])
    return [mri.rician(block, 3, seed) for seed in range(2)]


def _pet(name):
    return partial(scans.draws, name, 2)


_WIDE, _COARSE = partial(filtered, fwhm=6), partial(rounded, n_levels=60)
_FINE = partial(rounded, n_levels=250)
_FOLDED, _BACK_PROJECTED, _ = list(scans.SCANS)[-3:]
# What makes each row's two scans, and what is then done to them.
ROWS = {
    "`osem`, as it is": (_pet("osem"),),
    "`osem`, filtered by 6 mm, 60 grey levels": (_pet("osem"), _WIDE, _COARSE),
    "`amyloid`, filtered by 6 mm, 60 grey levels": (_pet("amyloid"), _WIDE, _COARSE),
    "`psf`, resliced": (_pet("psf"), resliced),
    "`fbp`, 60 grey levels in each slice": (_pet("fbp"), partial(_COARSE, by_slice=True)),
    "`clean`, upsampled by 1.5, 250 grey levels": (
        _pet("clean"),
        partial(upsampled, factor=1.5),
        _FINE,
    ),
    "A folded head, filtered by 6 mm, 60 grey levels †": (_pet(_FOLDED), _WIDE, _COARSE),
    "3 mm back-projection, resliced, 60 grey levels †": (_pet(_BACK_PROJECTED), resliced, _COARSE),
    "T1 with 3% noise, zero-filled, 250 grey levels": (_t1, zero_filled, _FINE),
    "Real 0.3 T T2, as it is": (_low_field,),
    "Real 0.3 T T2, zero-filled, 250 grey levels": (_low_field, zero_filled, _FINE),
    "Real diffusion frame, as it is": (partial(_diffusion, 3),),
    "Real diffusion frame, zero-filled, 250 grey levels": (
        partial(_diffusion, 12),
        zero_filled,
        _FINE,
    ),
    "Real diffusion frame, resliced †": (
        partial(_diffusion, 7),
        partial(resliced, degrees=(2, -3, 11)),
    ),
    "Real b=0 frame": (partial(_diffusion, 0),),
    "Real 2D ASL perfusion": (_asl_2d,),
    "Real 3D ASL perfusion": (_asl_3d,),
}


_SPACES = {
    "1 mm, linear": on_fine_voxels,
    "1 mm, cubic": partial(on_fine_voxels, order=3),
    "warped, linear": warped,
    "warped, cubic": partial(warped, order=3),
}
_STORED = partial(rounded, n_levels=70)
_SOURCES = {f"`{name}`": (_pet(name), _STORED) for name in PROTOCOLS} | {
    "A folded head †": (_pet(_FOLDED), _STORED),
    "3 mm back-projection †": (_pet(_BACK_PROJECTED), _STORED),
    "Real 0.3 T T2": (_low_field,),
    "Real diffusion frame": (partial(_diffusion, 3),),
    "Real diffusion frame †": (partial(_diffusion, 17),),
    "Real b=0 frame": (partial(_diffusion, 0),),
    "Real 2D ASL": (_asl_2d,),
    "Real 3D ASL": (_asl_3d,),
}


def pair_of(make, *steps):
    """Two independent scans after these `steps`."""
    pair = make()
    for step in steps:
        pair = [step(case) for case in pair]
    return pair


def cubes_in(case):
    """Labels for the cubes that lie wholly in the mask."""
    edges = np.maximum(np.rint(CUBE_MM / np.linalg.norm(case.affine[:3, :3], axis=0)), 1)
    places = [
        (axis // n).astype(int) for axis, n in zip(np.indices(case.mask.shape), edges, strict=True)
    ]
    labels = np.ravel_multi_index(places, [axis.max() + 1 for axis in places])
    is_whole = np.bincount(labels.ravel(), case.mask.ravel()) == edges.prod()
    return np.cumsum(is_whole)[labels] * is_whole[labels]


def row(name):
    case, other = pair_of(*ROWS[name])
    cubes, best = cubes_in(case), case.rmse(case.best_gaussian()[1])
    given = case.image(case.noisy), case.image(case.mask)
    result = nt.denoise(*given, atlas_img=case.image(cubes), n_bootstrap=16)
    fit, model = result.img.get_fdata(), result.sidecar["noise_model"]
    told = images.denoised(case, replicate_img=case.image(other.noisy))
    change = ndimage.mean(fit - images.denoised(other), cubes, np.arange(1, cubes.max() + 1))
    return {
        "Scan": name,
        "Input": f"{case.rmse(case.noisy) / best:.3f}",
        "**No option**": f"{case.rmse(fit) / best:.3f}",
        "`--replicate`": f"{case.rmse(told) / best:.3f}",
        "Level": f"{model['sd'] * np.sqrt(2) / (case.noisy - other.noisy)[case.mask].std():.2f}",
        "Cubes' SE": f"{rms(result.regions['se']) * np.sqrt(2) / change.std():.2f}",
        "Trusted": "Yes" if model["trusted"] else "No",
    }


def _middle(case):
    """Up to 40 slices through the middle of the mask's box, which keeps the 1 mm scans quick."""
    x, y, z = ndimage.find_objects(case.mask * 1)[0]
    first = max((z.start + z.stop) // 2 - 20, 0)
    box = (
        *(slice(max(each.start - 4, 0), each.stop + 4) for each in (x, y)),
        slice(first, first + 40),
    )
    return replace(case, truth=case.truth[box], noisy=case.noisy[box], mask=case.mask[box])


def in_other_spaces(name):
    """For each space: the error over the input's, and over that with a replicate; and the level."""
    native, cells = pair_of(*_SOURCES[name], _middle), {"Scan": name}
    for space, move in _SPACES.items():
        case, other = map(move, native)
        with warnings.catch_warnings(action="ignore"):
            result = nt.denoise(case.image(case.noisy), case.image(case.mask))
            told = images.denoised(case, replicate_img=case.image(other.noisy))
        error, mark = case.rmse(result.img.get_fdata()), " ⚠" * bool(result.warnings)
        level = result.sidecar["noise_model"]["sd"] / (case.noisy - other.noisy)[case.mask].std()
        ratios = error / case.rmse(case.noisy), error / case.rmse(told), np.sqrt(2) * level
        cells[space] = " / ".join(f"{ratio:.2f}" for ratio in ratios) + mark
    return cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["scanners", "spaces"])
    warnings.simplefilter("ignore", nt.NeurotpstWarning)
    if parser.parse_args().table == "scanners":
        print_table("Delivered scans", map(row, ROWS))
    else:
        title = "Error over the input's / over that with a replicate / level"
        print_table(title, map(in_other_spaces, _SOURCES))
