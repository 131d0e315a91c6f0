"""Each feature's time through each interface, over a `smooth_img` script's: ``ways_in.py SIZE``.

The scans are of a folded head that nothing was tuned to.
"""

import argparse
import json
import sys
import tempfile
import time
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
from commands import compile_package, denoise_command, measure, peer_command
from markdown_rows import print_table
from nilearn.image import smooth_img

import neurotpst as nt
from neurotpst.options import OPTIONS
from phantoms.folded import folded_head
from phantoms.guided import Patient
from phantoms.parcelled import parcelled
from phantoms.protocols import PROTOCOLS

# The field of view and the voxels, in mm.
SIZES = {"small": ((128, 128, 104), (2, 2, 2)), "large": ((176, 176, 140), (1, 1, 1))}
N_FRAMES = 8
SCRIPT = """
import json, sys, warnings
import neurotpst as nt
warnings.simplefilter("ignore")
nt.denoise(sys.argv[1], **json.loads(sys.argv[3])).save(sys.argv[2], force=True)
"""
NODE = """
import json, sys, warnings
from neurotpst.interfaces import Denoise
warnings.simplefilter("ignore")
inputs = {key.replace("_img", "_file"): value for key, value in json.loads(sys.argv[3]).items()}
Denoise(in_file=sys.argv[1], out_file=sys.argv[2], force=True, **inputs).run()
"""


def dataset(root, img):
    """A BIDS dataset of one PET image. Returns the image's path."""
    folder = root / "sub-01/pet"
    folder.mkdir(parents=True)
    (root / "dataset_description.json").write_text('{"Name": "Speed", "BIDSVersion": "1.9.0"}')
    count = img.shape[3] if img.ndim > 3 else 1
    times = {"FrameTimesStart": list(range(0, 60 * count, 60)), "FrameDuration": [60] * count}
    (folder / "sub-01_pet.json").write_text(json.dumps(times))
    img.to_filename(folder / "sub-01_pet.nii.gz")
    return folder / "sub-01_pet.nii.gz"


def features(folder, size):
    """Yield each one's name, its image and its options."""
    head = folded_head(*SIZES[size], seed=104)
    case = parcelled(head, PROTOCOLS["osem"], tuple(range(N_FRAMES)))
    scan = case.scans[0]
    files = {name: str(folder / f"{name}.nii.gz") for name in ("mask", "labels", "t1")}
    scan.image(scan.mask).to_filename(files["mask"])
    case.labels_img.to_filename(files["labels"])
    Patient(head).mri().to_filename(files["t1"])
    volume = dataset(folder / "volume", scan.image(scan.noisy))
    frames = [other.noisy + n / 4 * scan.truth for n, other in enumerate(case.scans)]
    series = dataset(folder / "series", scan.image(np.stack(frames, axis=-1)))
    masked = {"mask_img": files["mask"]}
    labels = files["labels"]
    yield "No option", volume, {}
    for name, options in {
        "`--mask`, as in all below": {},
        "`--no-adaptive`": {"adaptive": False},
        "`--fwhm 6`": {"fwhm": 6},
        "`--guide`": {"guide_img": files["t1"]},
        "`--labels`": {"labels_img": labels},
        "`--psf 6`": {"labels_img": labels, "psf": 6},
        "`--rician`": {"rician": 1},
        "`--non-negative`": {"non_negative": True},
        "`--atlas`, `--bootstrap 100`": {"atlas_img": labels, "n_bootstrap": 100},
        "`--preset paper`": {"preset": "paper"},
    }.items():
        yield name, volume, masked | options
    yield f"{N_FRAMES} dynamic frames", series, masked
    yield "Those with `--window`", series, masked | {"window": [0, 60 * N_FRAMES]}


def flags(options):
    for name, value in options.items():
        yield OPTIONS[name].flag
        if not isinstance(value, bool):
            yield from value if isinstance(value, list) else [value]


def seconds_of(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def row(name, image, options, folder):
    output = folder / "out.nii.gz"
    arguments = image, output, json.dumps(options)
    app = (
        Path(sys.executable).with_name("neurotpst-bids"),
        image.parents[2],
        folder / name.strip("`"),
    )
    commands = {
        "Command": denoise_command(image, None, output, "--force", *flags(options)),
        "Python": [sys.executable, "-c", SCRIPT, *arguments],
        "Nipype": [sys.executable, "-c", NODE, *arguments],
        "App": [*app, "participant", "--quiet", *flags(options)],
    }
    # This fills the cache of kernels too.
    img = nib.load(image)
    img = nib.Nifti1Image(img.get_fdata(dtype=np.float32), img.affine)
    in_memory = options | {"series": "joint"} if img.ndim > 3 else options
    # A window needs the times beside the file.
    source = image if "window" in options else img
    inside = min(seconds_of(lambda: nt.denoise(source, **in_memory).img) for _ in range(2))
    gaussian = min(seconds_of(lambda: smooth_img(img, 6)) for _ in range(2))
    peer = np.mean([measure(peer_command(image, output))[0] for _ in range(2)])
    ratios = {way: f"{measure(command)[0] / peer:.1f}" for way, command in commands.items()}
    return {"Feature": name, **ratios, "In a program, s": inside, "Its Gaussian, s": gaussian}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("size", choices=SIZES)
    size = parser.parse_args().size
    warnings.simplefilter("ignore", nt.NeurotpstWarning)
    compile_package()
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        print_table(size, (row(*feature, folder) for feature in features(folder, size)))
