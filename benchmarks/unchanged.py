"""Whether a change to the code changed any result: ``unchanged.py FILE``.

The first run stores small results of every way through the estimator in FILE. A later one prints
how far each has moved, over the noise's SD.
"""

import argparse
import warnings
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
    """Each one's volume or series, and its options."""
    white, filtered, labels = TRUTH + noise(0), TRUTH + noise(0, 0.9), image(1 + (X > 3))
    holed = np.where((X - 5) ** 2 + Y**2 + Z**2 < 30, np.nan, white)
    dynamic = np.stack([TRUTH * t + np.cos(X / 6) / t + noise(t) for t in range(1, 9)], axis=-1)
    pairs = np.stack([50 * TRUTH + t % 2 * np.cos(X / 6) + noise(t) for t in range(6)], axis=-1)
    errors = {"n_bootstrap": 8, "confidence": 0.95, "atlas_img": labels}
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
        "repeats": (pairs, errors),
    }


def results():
    for name, (values, settings) in cases().items():
        result = nt.denoise(image(values), image(MASK), **settings)
        for kind in ("img", "se_img", "upper_img"):
            if found := getattr(result, kind):
                yield f"{name}: {kind}", found.get_fdata(dtype=np.float32)[MASK]
        yield f"{name}: spline", result.spline([[38.3, 41.1, 37.7]])
        yield f"{name}: width", np.array(result.sidecar["equivalent_fwhm_mm"], float)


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
