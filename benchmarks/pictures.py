"""Draw the pictures of the manual's tasks, from simulated scans, into the folder that is named."""

import sys
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

import neurotpst as nt
from neurotpst.simulate.anatomy import GREY, WHITE, Head, template_head
from phantoms.dynamic import dynamic_scans
from phantoms.protocols import PROTOCOLS, reconstructed

WHOLE = template_head(person=1)
# A slab keeps it quick. Its middle slice is shown.
HEAD = Head(WHOLE.tissues[28:-28, 12:-12, 72:104], WHOLE.brain[28:-28, 12:-12, 72:104])
MIDDLE = HEAD.mask.shape[2] // 2


def row(volumes, top, colours, n_more=0):
    """Return a figure of the `volumes`' middle slices, and `n_more` empty panels."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    panels = figure.subplots(1, len(volumes) + n_more)
    for panel, (title, volume) in zip(panels, volumes.items(), strict=False):
        panel.imshow((volume * HEAD.mask)[..., MIDDLE].T, colours, origin="lower", vmin=0, vmax=top)
        panel.set(title=title, xticks=[], yticks=[])
    return figure, *panels[len(volumes) :]


def denoised(values, **options):
    scan, mask = (nib.Nifti1Image(np.float32(each), HEAD.affine) for each in (values, HEAD.mask))
    return nt.denoise(scan, mask, **options).img.get_fdata()


def dynamic():
    (scan,) = dynamic_scans(HEAD)
    result = denoised(scan.noisy, series="joint")
    volumes = {"One frame": scan.noisy[..., 14], "neurotpst": result[..., 14]}
    figure, panel = row(volumes, 1.2 * scan.truth[..., 14].max(), "magma", n_more=1)
    grey = np.argwhere(scan.regions["grey"][..., MIDDLE])
    voxel, times = (*grey[len(grey) // 3], MIDDLE), np.cumsum(scan.minutes) - scan.minutes / 2
    panel.plot(times, scan.noisy[voxel], ".", color="grey", label="The scan")
    panel.plot(times, scan.truth[voxel], "k--", label="Without noise")
    panel.plot(times, result[voxel], label="neurotpst")
    panel.set(title="One voxel", xlabel="Minutes")
    panel.legend(frameon=False)
    return figure


def diffusion():
    """White matter's fibres run along its surface."""
    rng, white = np.random.default_rng(0), HEAD.averaged(HEAD.tissues == WHITE)
    fibres = np.cross(np.stack(np.gradient(ndimage.gaussian_filter(white, 3)), -1), [0.2, 0.1, 1])
    directions = rng.normal(size=(30, 3))
    fibres, directions = (
        each / (np.linalg.norm(each, axis=-1, keepdims=True) + 1e-9)
        for each in (fibres, directions)
    )
    decay = white[..., None] * np.exp(-0.4 - 1.2 * (fibres @ directions.T) ** 2)
    weighted = decay + HEAD.uptake((0.55, 0, 0.1))[..., None]
    truth = np.concatenate([HEAD.uptake((1.2, 1, 2))[..., None], weighted], axis=-1)
    scan = np.hypot(rng.normal(truth, 0.08), rng.normal(0, 0.08, truth.shape))
    result = denoised(scan, series="joint", rician=True)
    volumes = {"Without noise": truth, "The scan": scan, "neurotpst": result}
    return row({title: series[..., 1] for title, series in volumes.items()}, 0.85, "gray")[0]


def asl():
    flow = ndimage.gaussian_filter(HEAD.uptake((1, 0.3, 0)), 1)
    truth = HEAD.uptake((100, 80, 120))[..., None] - flow[..., None] * np.tile([0, 1], 8)
    scan = np.random.default_rng(0).normal(truth, 0.6)
    series = {"Without noise": truth, "Eight raw pairs": scan, "neurotpst": denoised(scan)}
    flows = {title: (s[..., ::2] - s[..., 1::2]).mean(axis=-1) for title, s in series.items()}
    return row(flows, 1.3, "inferno")[0]


def cohort():
    figure = Figure(figsize=(6, 2.8), layout="constrained")
    panel, labels = figure.subplots(), np.zeros(HEAD.mask.shape, np.float32)
    for tissue in (GREY, WHITE):
        labels[HEAD.averaged(HEAD.tissues == tissue) > 0.5] = tissue
    for subject, level in enumerate((1.2, 1.5, 1.3, 2.2, 1.4, 1.9), start=1):
        activity = HEAD.uptake((level, 2.4, 0.7))
        (scan,) = reconstructed(HEAD, PROTOCOLS["amyloid"], (subject,), activity)
        asked = {"atlas_img": scan.image(labels), "n_bootstrap": 50, "confidence": 0.95}
        table = nt.denoise(
            scan.image(scan.noisy), scan.image(labels), suvr_region=WHITE, **asked
        ).regions
        panel.vlines(
            subject, table["suvr_lower"][0], table["suvr_upper"][0], lw=3, label="Interval"
        )
        truth = np.divide(*ndimage.mean(scan.truth, labels, [GREY, WHITE]))
        panel.plot(subject, truth, "k_", markersize=16, label="Without noise")
        if subject == 1:
            panel.legend(frameon=False, loc="upper left")
    panel.set(xlabel="Subject", ylabel="Cortical SUVR")
    return figure


def points():
    domain = nt.datasets.horseshoe()
    cloud, (x, y) = (
        domain.sample(5000),
        np.meshgrid(np.linspace(-1, 3.5, 300), np.linspace(-1, 1, 140)),
    )
    values = np.random.default_rng(0).normal(domain.signal(cloud))
    model, plane = nt.TPST("auto").fit(cloud, values), np.c_[x.ravel(), y.ravel(), 0 * x.ravel()]
    figure = Figure(figsize=(10, 1.9), layout="constrained")
    panels, scale = figure.subplots(1, 3), {"cmap": "RdBu_r", "vmin": -9, "vmax": 9}
    panels[0].scatter(*cloud.T[:2], c=values, s=2, **scale)
    panels[1].pcolormesh(x, y, model.predict(plane).reshape(x.shape), **scale)
    lower, upper = model.interval(plane)
    figure.colorbar(panels[2].pcolormesh(x, y, (upper - lower).reshape(x.shape) / 2, vmin=0))
    for panel, title in zip(panels, ("The points", "The fit at z = 0", "Half-width"), strict=True):
        panel.set(title=title, xticks=[], yticks=[], aspect="equal")
    return figure


if __name__ == "__main__":
    warnings.simplefilter("ignore", nt.NeurotpstWarning)
    for draw in (dynamic, diffusion, asl, cohort, points):
        draw().savefig(Path(sys.argv[1], f"{draw.__name__}.png"), dpi=90)
