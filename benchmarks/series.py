"""The joint fit of a series, beside the best Gaussian, tuned HYPR-LR and DIPY's local PCA."""

import argparse
import json
import tempfile
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import series_peers as peers
from commands import denoise_command, measure
from images import DATA
from lesions import SCANNER_SD
from markdown_rows import print_table
from scipy import ndimage, signal

import neurotpst as nt
from neurotpst.arrays import rms
from neurotpst.simulate.anatomy import template_head
from phantoms.dynamic import dynamic_scans
from phantoms.folded import folded_head

HEADS = {
    "template": ("A template's anatomy", lambda: template_head(person=1)),
    "folded": (
        "A folded head, kept out of all tuning",
        lambda: folded_head((160, 160, 112), seed=100),
    ),
    "small": ("A small folded head", lambda: folded_head((112, 112, 80))),
}
# In voxels, and in frames to each side.
GAUSSIAN_WIDTHS, HYPR_WIDTHS, HYPR_WINDOWS = (2, 2.5, 3, 3.5, 4), (4, 6, 9, 13), (4, 6, 8, 12, 24)
CHANGES = [
    (diameter, share, frames)
    for diameter in (12, 24, 36)
    for share, frames in ((-0.15, slice(16, 24)), (-0.4, slice(16, 24)), (0.3, slice(12, 17)))
]
DIPY = ("DIPY `localpca`, told each frame's noise", "DIPY `mppca`")


def cropped(scan):
    """The scan around its mask. DIPY's time grows with the whole grid."""
    box = ndimage.find_objects(ndimage.binary_dilation(scan.mask, iterations=6).view("u1"))[0]
    regions = {name: region[box] for name, region in scan.regions.items()}
    arrays = {name: getattr(scan, name)[box] for name in ("truth", "noisy", "mask")}
    return replace(scan, regions=regions, **arrays)


def tuned(scan):
    """The Gaussian and the HYPR-LR that come nearest the truth, as functions of a series."""

    def hypr_errors(width):
        inside = scan.noisy[scan.mask], peers.gaussian(scan.noisy, width)[scan.mask]
        for window in HYPR_WINDOWS:
            misses = peers.hypr_lr(*inside, scan.minutes, window) - scan.truth[scan.mask]
            yield rms(misses), width, window

    best = min(GAUSSIAN_WIDTHS, key=lambda width: scan.rmse(peers.gaussian(scan.noisy, width)))
    _, width, window = min(each for width in HYPR_WIDTHS for each in hypr_errors(width))
    return {
        f"The best Gaussian ({2 * best:g} mm)": lambda series: peers.gaussian(series, best),
        f"HYPR-LR, tuned ({2 * width:g} mm, ±{window} frames)": lambda series: peers.hypr_lr(
            series, peers.gaussian(series, width), scan.minutes, window
        ),
    }


def suvr(scan, series):
    """Over the last 30 minutes, with the series' own reference."""
    late = series[..., -3:].mean(axis=-1)
    return late / late[scan.regions["reference"]].mean()


def scores(scan, series):
    grey = scan.regions["grey"] & ~scan.regions["reference"]
    true_curve = scan.truth[scan.regions["reference"]].mean(axis=0)
    true = scan.binding(scan.truth)[grey]
    misses = scan.binding(series, true_curve)[grey] - true
    suvr_misses = (suvr(scan, series) - suvr(scan, scan.truth))[grey]
    return {
        "Frames": scan.rmse(series),
        "Focus": scan.rmse(series, "focus"),
        "Drop": scan.rmse(series, "drop"),
        "SUVR": rms(suvr_misses),
        "SUVR bias": suvr_misses.mean(),
        "BP": rms(misses),
        "BP bias": misses.mean(),
        "BP bias, own reference": np.mean(scan.binding(series)[grey] - true),
    }


def with_regional_bias(scan):
    """The truth, with the reconstruction's own bias in the reference and in other grey matter."""
    series, reference = scan.truth.copy(), scan.regions["reference"]
    for region in (reference, scan.regions["grey"] & ~reference):
        series[region] += (scan.noisy - scan.truth)[region].mean(axis=0)
    return series


def simulated(head, n_seeds):
    scans = [cropped(scan) for scan in dynamic_scans(head, tuple(range(n_seeds)))]
    first, results = scans[0], defaultdict(list)
    noise_sds = (first.noisy - first.truth)[first.mask].std(axis=0)
    methods = {
        "The input": lambda series: series,
        **tuned(first),
        DIPY[0]: lambda series: peers.localpca(series, first.mask, noise_sds),
        DIPY[1]: lambda series: peers.mppca(series, first.mask),
        "neurotpst": lambda series: joint_fit(first.image(series), first.image(first.mask)),
    }
    for name, method in methods.items():
        for scan in scans:
            results[name].append(scores(scan, method(scan.noisy)))
    results["The truth, with the scanner's regional bias"] = [
        scores(scan, with_regional_bias(scan)) for scan in scans
    ]
    for name, draws in results.items():
        means = {key: f"{np.mean([draw[key] for draw in draws]):.4f}" for key in draws[0]}
        yield {"Method": name, **means}


def in_ball(scan, series, ball):
    """The (2, frames) means of the joint fit's image, and of its table with the `ball` as atlas."""
    times = {
        "FrameTimesStart": np.cumsum(scan.minutes) - scan.minutes,
        "FrameDuration": scan.minutes,
    }
    with tempfile.TemporaryDirectory() as folder:
        scan.image(series).to_filename(path := Path(folder, "pet.nii"))
        path.with_suffix(".json").write_text(
            json.dumps({k: list(60 * v) for k, v in times.items()})
        )
        result = nt.denoise(path, scan.image(scan.mask), atlas_img=scan.image(ball))
    return np.array([result.img.get_fdata()[ball].mean(axis=0), result.regions["mean"]])


def changes(head):
    """A ball's activity is scaled in some frames. The noise stays the same, and is judged there."""
    (scan,) = dynamic_scans(head)
    mask, noise = scan.mask, scan.noisy - scan.truth
    distances = np.linalg.norm(np.indices(mask.shape).T - np.multiply(mask.shape, 0.42), axis=-1).T
    for diameter, share, frames in CHANGES:
        ball, change = distances < diameter / 4, np.zeros(noise.shape)
        change[..., frames] = share * ndimage.gaussian_filter(1.0 * ball, SCANNER_SD)[..., None]
        change *= scan.truth
        changed, healthy = (
            in_ball(scan, series, ball) for series in (scan.noisy + change, scan.noisy)
        )
        kept = (changed - healthy)[:, frames].sum(axis=1) / change[ball][:, frames].mean(
            axis=0
        ).sum()
        kernel = ball[ndimage.find_objects(ball * 1)[0]][..., None] / ball.sum()
        sds = signal.fftconvolve(noise, kernel, "same", (0, 1, 2))[mask].std(axis=0)
        yield {
            "Diameter, mm": diameter,
            "Change": f"{share:+.0%} in frames {frames.start} to {frames.stop - 1}",
            "In SDs of the noise": f"{np.linalg.norm(change[ball].mean(axis=0) / sds):.0f}",
            "Kept in the image": f"{kept[0]:.0%}",
            "In the curve": f"{kept[1]:.0%}",
        }


def vessels(head):
    """The error of the mean in a vessel 5 mm wide."""
    for length, million_counts in ((40, 90), (16, 90), (40, 25)):
        (scan,) = dynamic_scans(head, million_counts=million_counts, vessel_length=length)
        row, vessel = (
            {"Length, mm": length, "Million counts": million_counts},
            scan.regions["vessel"],
        )
        found = joint_fit(scan.image(scan.noisy), scan.image(scan.mask))
        for name, frames in (("First minute", slice(2)), ("Last 45 minutes", slice(-6, None))):
            true, *means = (
                each[vessel][:, frames].mean() for each in (scan.truth, found, scan.noisy)
            )
            row[name] = "{:+.0%} ({:+.0%})".format(*(mean / true - 1 for mean in means))
        yield row


def perfusion():
    """Some pairs of a real 2D ASL series are given, and the mean of the others judges them."""
    img = nib.load(DATA / "mri/asl2d_raw_slab.nii.gz")
    data = img.get_fdata()
    mask = ndimage.binary_erosion(data.mean(axis=-1) > 0.45 * np.quantile(data, 0.98))

    def denoised(values, **settings):
        images = (nib.Nifti1Image(each.astype("f4"), img.affine) for each in (values, mask))
        return nt.denoise(*images, **settings).img.get_fdata()

    def subtracted(series):
        return (series[..., 1::2] - series[..., ::2]).mean(axis=-1)

    methods = {
        "No option": lambda given: subtracted(denoised(given)),
        "Subtracted first": lambda given: denoised(subtracted(given)),
        "`--series separate`": lambda given: subtracted(denoised(given, series="separate")),
    }
    for n_pairs in (3, 8):
        ratios = defaultdict(list)
        for frames in (range(first, first + 2 * n_pairs) for first in (0, 22, 44)):
            given, others = data[..., frames], subtracted(np.delete(data, frames, axis=-1))
            raw = rms((subtracted(given) - others)[mask])
            for name, method in methods.items():
                ratios[name].append(rms((method(given) - others)[mask]) / raw)
        yield {"Pairs": n_pairs} | {name: f"{np.mean(own):.2f}" for name, own in ratios.items()}


def joint_fit(img, mask):
    return nt.denoise(img, mask, series="joint").img.get_fdata(dtype=np.float32)


def diffusion():
    """Frames 0 to 20 are given. The weighted ones are judged by their second measurement."""
    img, mask_img = (nib.load(DATA / f"mri/dwi_twice_slab{end}.nii.gz") for end in ("", "_mask"))
    data, mask = img.get_fdata(), mask_img.get_fdata() > 0
    given, second = data[..., :21], data[mask][:, 22:]

    def error(series):
        squares = np.mean((series[mask][:, 1:] - second) ** 2)
        return float(np.sqrt(squares - np.mean((given[mask][:, 1:] - second) ** 2) / 2))

    errors = {
        "The input": error(given),
        "The best Gaussian": min(error(peers.gaussian(given, w)) for w in np.arange(1, 2.5, 0.1)),
        DIPY[1]: error(peers.mppca(given, mask)),
        "neurotpst": error(joint_fit(img.slicer[..., :21], mask_img)),
    }
    return ({"Method": name, "Error": value} for name, value in errors.items())


def costs(head):
    """Whole commands. The 240 frames are the true ones, ten times each, with filtered noise."""
    (scan,) = dynamic_scans(head)
    inside, noise = scan.mask, (scan.noisy - scan.truth)[scan.mask]
    rng, sds = np.random.default_rng(0), noise.std(axis=0)
    long = np.zeros((*inside.shape, 240), np.float32)
    for frame in range(240):
        white = ndimage.gaussian_filter(rng.standard_normal(inside.shape, np.float32), 0.85)
        long[..., frame] = scan.truth[..., frame // 10] + white * 3 * sds[frame // 10] / white.std()
    with tempfile.TemporaryDirectory() as name:
        image, mask, output = (Path(name) / f"{stem}.nii" for stem in ("pet", "mask", "out"))
        scan.image(inside).to_filename(mask)
        image.with_suffix(".json").write_text(json.dumps({"FrameDuration": [60]}))
        baseline = None
        for count, series in ((1, scan.noisy[..., 12]), (24, scan.noisy), (240, long)):
            scan.image(series).to_filename(image)
            command = denoise_command(image, mask, output)
            if baseline is None:
                measure(command)  # Compiles the kernels, if they are not cached.
            seconds, gigabytes = measure(command)
            baseline = baseline or seconds
            yield {
                "Frames": count,
                "Seconds": seconds,
                "Over one frame's": seconds / baseline,
                "Peak GB": gigabytes,
            }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="Noise draws of each head.")
    parser.add_argument("--heads", nargs="*", choices=HEADS, default=["template", "folded"])
    parser.add_argument("--costs", action="store_true", help="Measure time and memory instead.")
    arguments = parser.parse_args()
    if arguments.costs:
        print_table("Time and memory", costs(HEADS[arguments.heads[0]][1]()))
        return
    for title, make in (HEADS[name] for name in arguments.heads):
        print_table(title, simulated(make(), arguments.seeds))
    print_table("A change in one region", changes(HEADS["small"][1]()))
    print_table("A vessel", vessels(HEADS["small"][1]()))
    if DATA.is_dir():
        print_table("Real ASL", perfusion())
        print_table("Real diffusion MRI", diffusion())


if __name__ == "__main__":
    main()
