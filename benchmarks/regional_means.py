"""The table's `mean` beside the input's and the image's own, and how often its intervals hold."""

import warnings

import mri
import numpy as np
from markdown_rows import print_table
from partial_volume import anatomy
from scipy import ndimage

import neurotpst as nt
from neurotpst.arrays import rms
from neurotpst.simulate.anatomy import GREY, OTHER, WHITE
from phantoms.dynamic import dynamic_scans
from phantoms.folded import folded_head
from phantoms.parcelled import FIRST_PARCEL, parcelled
from phantoms.protocols import PROTOCOLS, reconstructed

SEEDS = 30, 31, 32
N_LONE = 12


def cubes(tissues, edge, kinds):
    """Each of these `kinds` of tissue in each cube of `edge` voxels, if it fills a fifth of it."""
    numbers = np.ravel_multi_index(tuple(np.indices(tissues.shape) // edge), tissues.shape)
    labels = (OTHER * numbers + tissues) * np.isin(tissues, kinds)
    return labels * (np.bincount(labels.ravel())[labels] >= edge**3 / 5)


def atlases(head, parcels=None):
    """Yield each one's name, and the atlases that are run in turn."""
    shares = [head.averaged(head.tissues == tissue) for tissue in (GREY, WHITE, OTHER)]
    tissues = (1 + np.argmax(shares, axis=0)) * head.mask
    for edge in (2, 8):
        yield f"{2 * edge} mm, grey", [cubes(tissues, edge, [GREY])]
    yield "8 mm, grey and white", [cubes(tissues, 4, [GREY, WHITE])]
    if parcels is not None:
        parcels = parcels[::2, ::2, ::2] * (tissues == GREY)
        yield "Parcels", [parcels * (parcels >= FIRST_PARCEL)]


def row(scan_name, atlas_name, scans, volumes, **options):
    """Errors are shares of the region's true mean, or in a series of that over all frames."""
    misses = {"`input_mean`": [], "The image's": [], "`mean`": []}
    held = []
    for number, scan in enumerate(scans):
        labels = volumes[number % len(volumes)]
        asked = {"atlas_img": scan.image(labels), "n_bootstrap": 64, "confidence": 0.95}
        result = nt.denoise(scan.image(scan.noisy), scan.image(scan.mask), **asked, **options)
        present = np.unique(result.regions["label"])
        table = {k: np.reshape(v, (len(present), -1)) for k, v in result.regions.items()}

        def means(series, labels=labels * scan.mask, present=present):
            frames = np.moveaxis(series.reshape(*labels.shape, -1), -1, 0)
            return np.transpose([ndimage.mean(frame, labels, present) for frame in frames])

        true = means(scan.truth)
        found = table["input_mean"], means(result.img.get_fdata()), table["mean"]
        for column, estimates in zip(misses.values(), found, strict=True):
            column += [*((estimates - true) / true.mean(axis=1, keepdims=True)).ravel()]
        held += [*((table["lower"] <= true) & (true <= table["upper"])).ravel()]
    errors = {name: f"{100 * rms(column):.2f}" for name, column in misses.items()}
    return {"Scan": scan_name, "Regions": atlas_name, **errors, "Held": f"{np.mean(held):.0%}"}


def lone(labels):
    """Atlases of one region each."""
    chosen = np.random.default_rng(0).choice(np.unique(labels)[1:], N_LONE, replace=False)
    return [labels == label for label in chosen]


def rows():
    heads = {"Colin27": ("osem", "amyloid")} if mri.TEMPLATES.is_dir() else {}
    for name, protocols in (heads | {"Folded, fluid unlabelled": ("osem", "unfiltered")}).items():
        head, labelling = anatomy(name)
        for protocol in protocols:
            case = parcelled(head, PROTOCOLS[protocol], (), **labelling)
            scans = reconstructed(head, PROTOCOLS[protocol], SEEDS, head.averaged(case.activity))
            title = f"`{protocol}`, {'AAL' if labelling.get('parcels') is not None else 'folded'}"
            for regions, volumes in atlases(head, case.labels):
                yield row(title, regions, scans, volumes)
    scans = reconstructed(head := folded_head((112, 112, 80)), PROTOCOLS["osem"], range(2 * N_LONE))
    for regions, (labels,) in list(atlases(head))[:2]:
        yield row("`osem`, small head", f"{regions}, one at a time", scans, lone(labels))
    series = dynamic_scans(head, SEEDS[:2])
    for regions, volumes in list(atlases(head))[:2]:
        yield row("Dynamic, small head", regions, series, volumes, series="joint")


if __name__ == "__main__":
    warnings.simplefilter("ignore", nt.NeurotpstWarning)
    print_table("RMS error in percent, and the 95% intervals that hold", rows())
