"""What an anatomical guide gains, and what it hides or invents. Usage: guides.py [DRAWS]"""

import sys
import warnings
from functools import cached_property

import images
import nibabel as nib
import numpy as np
from markdown_rows import print_table

import neurotpst as nt
from neurotpst.simulate.anatomy import template_head
from neurotpst.simulate.phantom import Phantom
from phantoms.folded import folded_head
from phantoms.guided import Patient
from phantoms.protocols import PROTOCOLS, reconstructed

SMALL_FIELD = (144, 144, 112)
OFF_1, OFF_4 = (0.6, 0.8, 0), (0, 2.4, 3.2)


def fit(case, guide):
    """The result's volume, and the result."""
    result = nt.denoise(case.image(case.noisy), case.image(case.mask), guide_img=guide)
    return np.asarray(result.img.dataobj, float), result


class Study:
    """Noise draws of one patient's scan. No fit is made twice."""

    def __init__(self, name, head, protocol, n_draws):
        self.name, self.patient, self._protocol = name, Patient(head), PROTOCOLS[protocol]
        self.scans = self._scanned(tuple(range(n_draws)), lesions=True)
        self._best = [scan.rmse(scan.best_gaussian()[1]) for scan in self.scans]
        self._fits = {}

    @cached_property
    def t1(self):
        return self.patient.mri(shift=OFF_1)

    def error_row(self, label, guide):
        fits = self._fitted(guide)
        errors = [scan.rmse(volume) for scan, (volume, _) in zip(self.scans, fits, strict=True)]
        sidecar = fits[0][1].sidecar
        record = sidecar.get("guide", {})
        return {
            "Scan": self.name,
            "Guide": label,
            "Error": f"{np.mean(np.divide(errors, self._best)):.3f}",
            "Share explained": record.get("share_explained", ""),
            "Resolution, mm": record.get("resolution_fwhm_mm") or "",
            "Warns": "yes" if any("register" in text for text in sidecar["warnings"]) else "no",
        }

    def lesion_rows(self):
        """Each lesion is judged against the same noise without it, in the PET or in the T1."""
        patient, healthy_t1 = self.patient, self.patient.mri(shift=OFF_1, lesions=False)
        healthy = self._scanned((), lesions=False)
        contrast = self.scans[0].truth - healthy
        for label, guide, plain in (("None", None, None), ("T1, 1 mm off", self.t1, healthy_t1)):
            changes = [
                ill - fit(images.with_truth(scan, healthy), plain)[0]
                for scan, (ill, _) in zip(self.scans, self._fitted(guide), strict=True)
            ]
            change = np.mean(changes, axis=0)
            kept = [change[spot].mean() / contrast[spot].mean() for spot in patient.pet_lesions]
            seen = [change[spot].mean() / self._grey_over_white for spot in patient.mri_lesions]
            yield {
                "Scan": self.name,
                "Guide": label,
                "Hot, kept": f"{np.mean(kept[::2]):.2f}",
                "Cold, kept": f"{np.mean(kept[1::2]):.2f}",
                "Least kept": f"{min(kept):.2f}",
                "T1 only, invented": f"{np.mean(seen):.2f}" if guide else "",
                "Most invented": f"{max(seen):.2f}" if guide else "",
            }

    def _fitted(self, guide):
        if guide not in self._fits:
            self._fits[guide] = [fit(scan, guide) for scan in self.scans]
        return self._fits[guide]

    @cached_property
    def _grey_over_white(self):
        """The contrast that the T1's lesions would have in the scan, were they grey matter."""
        real = self._scanned((), lesions=True, mri_lesions=True) - self.scans[0].truth
        return np.mean([real[spot].mean() for spot in self.patient.mri_lesions])

    def _scanned(self, seeds, **lesions):
        """The draws of `seeds`; with none, the truth, scaled as the draws are where all agree."""
        activity = self.patient.activity(self._protocol.tracer, **lesions)
        scans = reconstructed(self.patient.head, self._protocol, seeds or (None,), activity)
        if seeds:
            return scans
        ours, truth = self.scans[0], scans[0].truth
        return truth * np.median(ours.truth[ours.mask] / truth[ours.mask])


def error_rows(main, others):
    for study in (main, *others):
        yield study.error_row("None", None)
        yield study.error_row("T1, 1 mm off", study.t1)
    yield main.error_row("T1, 4 mm off", main.patient.mri(shift=OFF_4))
    small = others[0]
    noise = np.random.default_rng(0).standard_normal(small.t1.shape, dtype=np.float32)
    guides = {
        "T1, no skull, twice the bias": small.patient.mri(skull=False, bias=0.4),
        "T2": small.patient.mri("t2"),
        "Another person's T1": Patient(folded_head(SMALL_FIELD, seed=101)).mri(),
        "Noise": nib.Nifti1Image(noise, small.t1.affine),
    }
    yield from (small.error_row(label, guide) for label, guide in guides.items())


def diffusion_rows(frames):
    """Frame k + 21 measures frame k again. The guide is the first run's b = 0."""
    img = nib.load(images.DATA / "mri/dwi_twice_slab.nii.gz")
    mask = nib.load(images.DATA / "mri/dwi_twice_slab_mask.nii.gz").get_fdata() > 0
    series = img.get_fdata()
    for frame in frames:
        case = Phantom(series[..., frame + 21], series[..., frame], mask, img.affine)
        fits = {"Gaussian": case.best_gaussian()[1], "No guide": fit(case, None)[0]}
        fits["Guided"], result = fit(case, case.image(series[..., 0]))
        noise = case.rmse(case.noisy) ** 2 / 2
        errors = {name: np.sqrt(case.rmse(volume) ** 2 - noise) for name, volume in fits.items()}
        best = errors.pop("Gaussian")
        yield {
            "Frame": frame,
            **{name: f"{error / best:.3f}" for name, error in errors.items()},
            "Share explained": result.sidecar["guide"]["share_explained"],
        }


def brainweb_rows():
    """It has no truth. What a fit removes should not be like the anatomy."""
    pet, t1 = (nib.load(images.DATA / f"pet/brainweb06_{n}.nii.gz") for n in ("sim_osem", "t1"))
    pet = nib.as_closest_canonical(pet)  # The order of the spline's voxels.
    case = Phantom(None, pet.get_fdata(), np.ones(pet.shape, bool), pet.affine)
    (plain, _), (guided, result) = fit(case, None), fit(case, t1)
    term, record = result.spline.guide_term, result.sidecar["guide"]
    for name, volume in (("None", plain), ("T1", guided)):
        removed = (case.noisy - volume).ravel()
        yield {
            "Guide": name,
            "Removed, RMS over the mean": float(removed.std() / case.noisy.mean()),
            "Its correlation with the guide's term": f"{np.corrcoef(removed, term)[0, 1]:.3f}",
            "Resolution, mm": record["resolution_fwhm_mm"] if name == "T1" else "",
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore", nt.NeurotpstWarning)
    n_draws = int(sys.argv[1]) if len(sys.argv) > 1 else 3
    main = Study("patient, osem", template_head(person=1), "osem", n_draws)
    others = [
        Study(
            f"folded patient, {protocol} †", folded_head(SMALL_FIELD, seed=100), protocol, n_draws
        )
        for protocol in ("osem", "fbp")
    ]
    print("† This anatomy was kept out of all tuning.\n")
    print_table("RMSE over the best Gaussian's", error_rows(main, others))
    lesions = (row for study in (main, others[0]) for row in study.lesion_rows())
    print_table("Lesions of 10 mm: shares of their contrast", lesions)
    if images.DATA.is_dir():
        print_table("Real diffusion MRI: RMSE over the best Gaussian's", diffusion_rows((1, 8, 15)))
        print_table("BrainWeb's simulated PET", brainweb_rows())
