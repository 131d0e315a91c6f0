"""How often 95% intervals hold the noise-free scan."""

import warnings
from dataclasses import replace

import mri
import numpy as np
from markdown_rows import print_table
from scipy import ndimage

import neurotpst as nt
from neurotpst.arrays import rms
from neurotpst.simulate.anatomy import GREY, template_head
from phantoms.protocols import PROTOCOLS, reconstructed

# The edges of the cubes whose grey matter makes a region.
EDGES_MM = 8, 16, 32


def scans():
    """Each with its name, its grey matter, and the options that it gets."""
    head = template_head(person=2)
    grey = head.averaged(head.tissues == GREY) > 0.5
    for name in ("osem", "clean", "amyloid", "high-count"):
        (scan,) = reconstructed(head, PROTOCOLS[name], (20,))
        yield f"`{name}`", scan, grey, {}
        if name == "osem":
            yield "`osem`, `--fwhm 12`", scan, grey, {"fwhm": 12}
    scan = mri.rician(mri.colin(), 4, 20)
    slab = abs(np.arange(scan.mask.shape[2]) - 90) < 24
    grey = abs(scan.truth - mri.GREY_MATTER) < (mri.WHITE_MATTER - mri.GREY_MATTER) / 2
    yield "T1, 4%, `--rician`", replace(scan, mask=scan.mask & slab), grey, {"rician": True}


def parcels(scan, grey):
    """Cubes of each size take turns, and a region keeps its cube only if it fills a fifth of it."""
    places = np.indices(grey.shape) * np.abs(np.diag(scan.affine)[:3, None, None, None])
    size = (places // max(EDGES_MM)).sum(axis=0).astype(int) % len(EDGES_MM)
    edges = np.take(EDGES_MM, size)
    cubes = np.ravel_multi_index(tuple((places // edges).astype(int)), (99,) * 3)
    labels = (1 + len(EDGES_MM) * cubes + size) * (grey & scan.mask)
    volumes = np.bincount(labels.ravel())[labels] * abs(np.linalg.det(scan.affine))
    return labels * (volumes > edges**3 / 5)


def row(name, scan, grey, settings):
    labels, mask = parcels(scan, grey), scan.mask
    asked = {"atlas_img": scan.image(labels), "n_bootstrap": 64, "confidence": 0.95}
    result = nt.denoise(scan.image(scan.noisy), scan.image(mask), **asked, **settings)
    lower, upper = (img.get_fdata()[mask] for img in (result.lower_img, result.upper_img))
    held = (lower <= scan.truth[mask]) & (scan.truth[mask] <= upper)
    bends, slopes = -ndimage.laplace(scan.truth), ndimage.gaussian_gradient_magnitude(scan.truth, 1)
    peaks, edges = (each[mask] > np.quantile(each[mask], 0.98) for each in (bends, slopes))
    table = {key: np.array(column) for key, column in result.regions.items()}
    true = ndimage.mean(scan.truth, labels, table["label"])
    in_regions = (table["lower"] <= true) & (true <= table["upper"])
    sizes = [(table["label"] - 1) % len(EDGES_MM) == size for size in range(len(EDGES_MM))]
    reach = (table["upper"] - table["mean"]) / table["input_se"]
    return {
        "Scan": name,
        "Voxels": f"{held.mean():.1%}",
        "Peaks": f"{held[peaks].mean():.0%}",
        "Edges": f"{held[edges].mean():.0%}",
        "Width": f"{rms(upper - lower) / 2 / 1.96 / rms((scan.noisy - scan.truth)[mask]):.2f}",
        "Regions": ", ".join(f"{in_regions[own].mean():.0%}" for own in sizes),
        "Their width": f"{np.median(reach) / 1.96:.2f}",
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", nt.NeurotpstWarning)
    print_table("Coverage", (row(*case) for case in scans()))
