"""`--psf auto` against the uptake before the blur, beside a plain geometric transfer matrix.

With a file's name, it also draws the manual's picture there.
"""

import sys
import warnings
from collections import defaultdict
from functools import cache

import images
import nibabel as nib
import numpy as np
from markdown_rows import print_table
from matplotlib.figure import Figure
from mri import TEMPLATES
from phantom_spheres import SCANS, SPHERES
from scipy import ndimage

import neurotpst as nt
from neurotpst.masks.borders import rigid
from neurotpst.mesh.filters import FWHM_PER_SD
from neurotpst.simulate.anatomy import FIELD_MM, GREY, OTHER, WHITE, template_head, with_scalp
from phantoms.folded import folded_head
from phantoms.parcelled import FIRST_PARCEL, NUCLEUS, parcelled
from phantoms.protocols import PROTOCOLS

N_SCANS = 16


@cache
def anatomy(name):
    """A head, and how `parcelled` is to label it."""
    if name == "Template":
        return template_head(person=1), {}
    if name == "Folded, fluid unlabelled":
        return folded_head((160, 176, 128), seed=3), {"labels_fluid": False}
    t1, aal = (nib.load(TEMPLATES / f"{file}.nii.gz").get_fdata() for file in ("ch2bet", "aal"))
    box = ndimage.find_objects((t1 > 0).view(np.uint8))[0]
    spare = np.subtract(FIELD_MM, t1[box].shape)
    t1, aal = (np.pad(each[box], np.c_[spare // 2, spare - spare // 2]) for each in (t1, aal))
    tissues = np.array([OTHER, GREY, WHITE], np.int8)[np.searchsorted([60, 100], t1)]
    nearest = ndimage.distance_transform_edt(aal == 0, return_distances=False, return_indices=True)
    head = with_scalp(tissues, ndimage.binary_fill_holes(t1 > 0), (2, 2, 2))
    return head, {"parcels": aal[tuple(nearest)].astype(int) - 1}


def scanned(name, protocol, **options):
    head, labelling = anatomy(name)
    return parcelled(head, PROTOCOLS[protocol], **labelling, **options)


def corrected(case, number=0, psf="auto", **options):
    scan, labels = case.scans[number], case.labels_img
    return nt.denoise(
        scan.image(scan.noisy), labels_img=labels, atlas_img=labels, psf=psf, **options
    )


def plain_gtm(shares, values, sds):
    """Each label's uptake from its volume of `shares`, with no penalty and no compartments."""
    rows = np.array([each.ravel() for each in shares])
    blurred = np.array(
        [ndimage.gaussian_filter(each, sds, mode="nearest").ravel() for each in shares]
    )
    return np.linalg.solve(rows @ blurred.T, rows @ values.ravel())


def percent(errors):
    return f"{100 * np.sqrt(np.mean(np.square(errors))):.1f}%"


def accuracy_row(name, protocol):
    case, spotless = scanned(name, protocol), scanned(name, protocol, has_spots=False)
    result, scan, labels = corrected(case), case.scans[0], np.unique(case.labels)
    table, fwhm = result.regions, result.sidecar["psf"]["fwhm_mm"][0]
    assert table["label"] == labels[1:].tolist()
    shares = [case.head.averaged(case.labels == label) for label in labels]
    gtm = plain_gtm(shares, scan.noisy, fwhm / FWHM_PER_SD / 2)[1:]
    is_grey, truth = labels[1:] >= FIRST_PARCEL, case.true_means(labels[1:])
    regions = [
        (np.array(m) / truth - 1)[is_grey] for m in (table["input_mean"], gtm, table["mean"])
    ]

    grey, image = case.head.averaged(case.labels >= FIRST_PARCEL) > 0.5, result.img.get_fdata()
    voxels = [(each - scan.truth)[grey] / scan.truth[grey].mean() for each in (scan.noisy, image)]
    with_psf = image - corrected(spotless, psf=fwhm).img.get_fdata()
    pair = (
        nt.denoise(scan.image(each.scans[0].noisy), result.mask_img) for each in (case, spotless)
    )
    without = np.subtract(*(each.img.get_fdata() for each in pair))
    spots = np.any(case.spots, axis=0) * np.sign(scan.truth - spotless.scans[0].truth)
    pooled = np.sum(spots * with_psf) / np.sum(spots * without)
    kept = [with_psf[spot].mean() / without[spot].mean() for spot in case.spots if spot.any()]
    if len(sys.argv) > 1 and name.startswith("Colin") and protocol == "osem":
        draw(scan, image, sys.argv[1])
    return {
        "Head": name,
        "Scan": f"`{protocol}`",
        "Width (mm)": f"{fwhm:.1f}",
        **dict(zip(("Regions: input", "plain GTM", "`--psf`"), map(percent, regions), strict=True)),
        **dict(zip(("Voxels: input", "`--psf` "), map(percent, voxels), strict=True)),
        "Spots: all, least": f"{pooled:.2f}, {min(kept):.2f}",
    }


def nucleus_row(name):
    case = scanned(name, "osem", nucleus=5)
    table = corrected(case).regions
    row, truth = table["label"].index(NUCLEUS), case.true_means(np.array([NUCLEUS]))[0]
    return {"Head": name} | {
        key: f"{table[key][row] / truth - 1:+.0%}" for key in ("input_mean", "mean")
    }


def error_row(protocol, labels_fluid):
    """The width is the first scan's, since the SE leaves its error out."""
    head = folded_head((112, 128, 96), seed=4)
    case = parcelled(head, PROTOCOLS[protocol], tuple(range(N_SCANS)), labels_fluid=labels_fluid)
    asked = {"n_bootstrap": 100, "confidence": 0.95}
    first = corrected(case, **asked)
    fits = [corrected(case, n, first.sidecar["psf"]["fwhm_mm"], **asked) for n in range(N_SCANS)]
    labels = np.array(first.regions["label"])
    truth = case.true_means(labels)
    held = np.array(
        [(fit.regions["lower"] < truth) & (truth < fit.regions["upper"]) for fit in fits]
    )
    regions = first.regions["se"] / np.std([fit.regions["mean"] for fit in fits], axis=0, ddof=1)
    grey = head.averaged(case.labels >= FIRST_PARCEL) > 0.5
    spread = np.std([fit.img.get_fdata()[grey] for fit in fits], axis=0, ddof=1)
    return {
        "Scan": f"`{protocol}`",
        "Fluid and scalp": "labelled" if labels_fluid else "unlabelled",
        "Regions": f"{np.median(regions):.2f}",
        "Grey voxels": f"{np.median(first.se_img.get_fdata()[grey] / spread):.2f}",
        "Parcels' 95% intervals hold": f"{held[:, labels >= FIRST_PARCEL].mean():.0%}",
    }


def faults(case):
    """Yield each one's name, and the scan, the labels and their affine that have it."""
    values, labels, affine = case.scans[0].noisy, case.labels, case.head.fine_affine
    yield "None", values, labels, affine
    for name, movement in {
        "Labels 3 mm off": (0, 3, 0, 0, 0, 0),
        "20 mm off, and turned by 3°": (12, 12, -10, 0.05, 0, 0),
        "45 mm off": (0, 45, 0, 0, 0, 0),
    }.items():
        yield name, values, labels, rigid(np.array(movement), np.zeros(3)) @ affine
    yield "Mirrored", values, labels[::-1], affine
    other = parcelled(template_head(person=2), PROTOCOLS["osem"], ())
    yield "Another person's", values, other.labels, affine
    yield "Grey parcels alone", values, labels * (labels >= FIRST_PARCEL), affine
    brain = labels * (labels != OTHER)
    yield (
        "Stripped at the pial surface",
        values * (case.head.averaged(brain > 0) > 0.5),
        brain,
        affine,
    )


def fault_rows(name):
    """With the width that `auto` finds where nothing is wrong."""
    rows = defaultdict(dict)
    for protocol in ("osem", "amyloid"):
        case = scanned(name, protocol)
        psf = corrected(case).sidecar["psf"]["fwhm_mm"]
        for fault, values, labels, affine in faults(case):
            given = dict.fromkeys(("labels_img", "atlas_img"), nib.Nifti1Image(labels, affine))
            try:
                table = nt.denoise(case.scans[0].image(values), psf=psf, **given).regions
            except nt.InputError:
                rows[fault][f"`{protocol}`"] = "Refused"
                continue
            numbers = np.array(table["label"])
            misses = table["mean"] / case.true_means(numbers) - 1
            rows[fault][f"`{protocol}`"] = percent(misses[numbers >= FIRST_PARCEL])
    return ({"Fault": fault, **cells} for fault, cells in rows.items())


def sphere_rows(name):
    """The spheres are drawn on voxels a third as wide, and nothing else is labelled."""
    img = nib.load(images.DATA / f"pet/nema_iq_{name}.nii.gz")
    corner, sizes = np.array([36, 26, 32]), np.array(img.header.get_zooms())
    places = np.moveaxis(np.indices((3 * 82, 3 * 72, 3 * 21), np.float32), 0, -1) / 3 + corner
    labels = sum(
        d * (np.linalg.norm((places - at) * sizes, axis=-1) < d / 2) for d, at in SPHERES.items()
    )
    affine = img.affine @ nib.affines.from_matvec(np.eye(3) / 3, corner)
    spheres, box = (
        nib.Nifti1Image(np.int16(labels), affine),
        nib.Nifti1Image(np.ones(labels.shape, "u1"), affine),
    )
    result = nt.denoise(
        img, box, labels_img=spheres, atlas_img=spheres, psf="auto", n_bootstrap=100
    )
    table, fwhm = result.regions, result.sidecar["psf"]["fwhm_mm"][0]
    for key, title in (("input_mean", "Input"), ("mean", f"`--psf auto`: {fwhm:.1f} mm")):
        errors = table[key.replace("mean", "se")]
        cells = (
            f"{m / 1000:.1f} ± {e / 1000:.1f}" for m, e in zip(table[key], errors, strict=True)
        )
        yield {"Scan": f"`{name}`", "": title} | dict(
            zip((f"{d} mm" for d in SPHERES), cells, strict=True)
        )


def draw(scan, result, path):
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    volumes = {
        "The scan": scan.noisy,
        "--psf auto": result,
        "The uptake before the blur": scan.truth,
    }
    for panel, (title, volume) in zip(figure.subplots(1, 3), volumes.items(), strict=True):
        panel.imshow(volume[14:-14, 6:-6, 42].T, "magma", origin="lower", vmin=0, vmax=6)
        panel.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    warnings.simplefilter("ignore", nt.NeurotpstWarning)
    heads = ["Template", "Folded, fluid unlabelled", *["Colin27"] * TEMPLATES.is_dir()]
    cases = [(head, protocol) for head in heads for protocol in ("osem", "amyloid")]
    cases += [(heads[-1], "unfiltered"), (heads[-1], "psf")]
    print_table("RMS error in grey matter", (accuracy_row(*case) for case in cases))
    print_table("A 16 mm nucleus with five times grey matter's uptake", map(nucleus_row, heads))
    rows = (error_row(*case) for case in (("osem", True), ("amyloid", False)))
    print_table(f"The median SE, over the spread in {N_SCANS} scans", rows)
    print_table("The parcels' RMS error, with a fault in the input", fault_rows(heads[-1]))
    if images.DATA.is_dir():
        rows = (row for name in SCANS for row in sphere_rows(name))
        print_table("The NEMA phantom's spheres, in thousands", rows)
