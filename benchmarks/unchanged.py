"""Whether a change to the code changed any result: ``unchanged.py FILE``.

The first run stores small results of every way through the estimator in FILE. A later one prints
how far each has moved, over the noise's SD. A sidecar is compared by its checksum.
"""

import argparse
import json
import warnings
import zlib
from pathlib import Path

import nibabel as nib
import numpy as np
from markdown_rows import print_table
from scipy import ndimage

import neurotpst as nt

X, Y, Z = np.indices((40, 40, 40)) - 19.5
MASK, SD = X**2 + Y**2 + Z**2 < 19**2, 0.2
TRUTH = 2 + 0.5 * np.tanh(3 * np.sin(np.sqrt((X - 2) ** 2 + Y**2 + Z**2) / 3))


def image(volume):
    return nib.Nifti1Image(np.asarray(volume, np.float32), np.diag([2, 2, 2, 1]))


def noise(seed, width=0.0):
    draw = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=X.shape), width)
    return SD * draw / draw.std()


def cases():
    """Each one's volume or series, its options, and any zoom to finer voxels."""
    white, filtered, labels = TRUTH + noise(0), TRUTH + noise(0, 0.9), image(1 + (X > 3))
    holed = np.where((X - 5) ** 2 + Y**2 + Z**2 < 30, np.nan, white)
    dynamic = np.stack([TRUTH * t + np.cos(X / 6) / t + noise(t) for t in range(1, 9)], axis=-1)
    pairs = np.stack([50 * TRUTH + t % 2 * np.cos(X / 6) + noise(t) for t in range(6)], axis=-1)
    repeats = np.stack([5 * TRUTH + noise(t) for t in range(7)], axis=-1)
    magnitudes = np.stack([np.hypot(TRUTH / t + noise(t), noise(9 + t)) for t in (1, 3, 5)], -1)
    spiked = white + 40 * ((X == 0.5) & (Y == 2.5) & (Z == 4.5))
    blurred = ndimage.gaussian_filter(1.0 + 2 * (X > 3), 1.2) + noise(0, 0.9)
    errors = {"n_bootstrap": 8, "confidence": 0.95, "atlas_img": labels, "suvr_region": 1}
    corrected = {"labels_img": labels, "psf": 5.6, **errors}
    return {
        "default": (white, errors),
        "filtered": (filtered, errors),
        "kinks": (2 + np.cos(X / 9) + noise(0, 2), errors),
        "sharpened": (2 + 3 * np.cos(X / 3) * np.cos(Y / 4) + noise(0), errors),
        "hole": (holed, {}),
        "labels": (white, {"labels_img": labels}),
        "guide": (filtered, {"guide_img": image(TRUTH), **errors}),
        "replicate": (filtered, {"replicate_img": image(TRUTH + noise(1, 0.9))}),
        "stated": (white, {"noise_sd": SD, "strength": 1.5}),
        "non-negative": (white - 1.5, {"non_negative": True}),
        "rician": (np.hypot(white - 1.2, noise(1)), {"rician": True, **errors}),
        "block-cv": (white, {"penalty": "block-cv"}),
        "tiles": (white, {"tile_size": 20}),
        "linear": (filtered, {"adaptive": False, **errors}),
        "fwhm": (holed, {"fwhm": 12, **errors}),
        "fwhm in tiles": (white, {"fwhm": 6, "tile_size": 20}),
        "three widths": (white, {"fwhm": (6, 6, 9)}),
        "fwhm 0": (holed, {"fwhm": 0, **errors}),
        "cells": (white, {"cell_size": 9}),
        "exact": (white, {"degree": 3, "smoothness": 0, "n_tetrahedra": 100, **errors}),
        "joint": (dynamic, {"series": "joint", **errors}),
        "separate": (dynamic[..., :3], {}),
        "shared": (dynamic[..., :3], {"shared_penalty": True}),
        "alternating": (pairs, errors),
        "repeats": (repeats, errors),
        "wild": (spiked, errors),
        "wild, linear": (spiked, {"fwhm": 6}),
        "wild, joint": (dynamic + (spiked - white)[..., None], {"series": "joint", **errors}),
        "wild repeats": (repeats + np.multiply.outer(spiked - white, np.eye(7)[2]), {}),
        "rician series": (magnitudes, {"rician": True, "series": "joint", **errors}),
        "rician, stated": (magnitudes[..., 1], {"rician": True, "noise_sd": SD, **errors}),
        "guided, non-negative": (filtered - 1.5, {"guide_img": image(TRUTH), "non_negative": True}),
        "guided, linear": (filtered, {"guide_img": image(TRUTH), "adaptive": False, **errors}),
        "joint, non-negative": (dynamic - 2, {"series": "joint", "non_negative": True}),
        "joint, linear": (dynamic, {"series": "joint", "adaptive": False}),
        "psf": (blurred, corrected),
        "psf series": (blurred[..., None] * [1, 2, 3] + repeats[..., :3] / 9, corrected),
        "working grid": (filtered, errors, 2),
        "working grid, non-negative": (filtered - 1.5, {"non_negative": True}, 2),
        "working grid, joint": (dynamic[..., :5], {"series": "joint", **errors}, 2),
    }


def finer(volume, zoom):
    """The volume or series on voxels that are `zoom` times as short, with one of them wild."""
    zoomed = ndimage.zoom(volume, (zoom, zoom, zoom, 1)[: volume.ndim], order=3, mode="nearest")
    zoomed[41, 44, 47] += 60
    return zoomed


def results():
    for name, (values, settings, *zoom) in cases().items():
        scan, mask = image(values), MASK
        if zoom:
            mask = np.kron(MASK, np.ones(zoom * 3, bool))
            scan = nib.Nifti1Image(finer(values, *zoom).astype(np.float32), np.eye(4))
        result = nt.denoise(scan, nib.Nifti1Image(mask.astype(np.uint8), scan.affine), **settings)
        for kind in ("img", "se_img", "upper_img", "noise_img"):
            if found := getattr(result, kind):
                yield f"{name}: {kind}", found.get_fdata(dtype=np.float32)[mask]
        for column in ("mean", "se", "input_se", "upper", "suvr_upper"):
            if column in (result.regions or {}):
                yield f"{name}: regions' {column}", np.array(result.regions[column])
        yield f"{name}: spline", result.spline([[38.3, 41.1, 37.7]])
        yield f"{name}: width", np.array(result.sidecar["equivalent_fwhm_mm"], float)
        text = json.dumps(result.sidecar, sort_keys=True)
        yield f"{name}: sidecar", np.array(zlib.crc32(text.encode()), float)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="an .npz file")
    file = parser.parse_args().file
    warnings.simplefilter("ignore", nt.NeurotpstWarning)
    now = dict(results())
    if file.exists():
        moves = {name: np.abs(now[name] - was).max() / SD for name, was in np.load(file).items()}
        rows = [{"Result": name, "Moved by": move} for name, move in moves.items() if move]
        print(f"{len(moves) - len(rows)} of {len(moves)} results are the same to the last bit.")
        if rows:
            print_table("The others", rows)
    else:
        np.savez_compressed(file, **now)
