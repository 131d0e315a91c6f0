"""The real NEMA phantom: each hot sphere's contrast against the water's noise, beside Gaussians."""

import sys
import warnings
from copy import copy
from dataclasses import replace

import images
import nibabel as nib
import numpy as np
from markdown_rows import print_table
from matplotlib.figure import Figure
from scipy import ndimage

import neurotpst as nt
from neurotpst.mesh.filters import FWHM_PER_SD
from neurotpst.simulate.phantom import Phantom
from phantoms.delivery import on_fine_voxels, rounded, warped

# Diameters in mm, and centres in voxels.
SPHERES = {
    10: (91.4, 86.1, 42.2),
    13: (63.6, 87, 42.5),
    17: (48.9, 63.8, 42.5),
    22: (62, 39.5, 42.2),
    28: (89.6, 38.6, 43.3),
    37: (104, 61.8, 42),
}
SCANS = "filtered", "osem"
WIDTHS = (2, 3, 4, 5, 6.5, 8, 10, 13, 16)


class Scan:
    def __init__(self, name):
        self.img = nib.load(images.DATA / f"pet/nema_iq_{name}.nii.gz")
        self.values, self._sizes = self.img.get_fdata(), np.array(self.img.header.get_zooms())
        places = np.moveaxis(np.indices(self.values.shape), 0, -1)
        away = {
            d: np.linalg.norm((places - at) * self._sizes, axis=-1) for d, at in SPHERES.items()
        }
        self._spheres = [distances < d / 2 for d, distances in away.items()]
        self._water = ndimage.binary_erosion(self.gaussian(12) > 1100, iterations=5)
        self._water &= np.all([distances > d / 2 + 12 for d, distances in away.items()], axis=0)
        self._water &= (places[..., 2] >= 24) & (places[..., 2] <= 65)

    def moved(self, move):
        """Return the scan after rounding to 70 grey levels and then this `move`."""
        inside = np.ones(self.values.shape, bool)
        stored = rounded(Phantom(self.values, self.values, inside, self.img.affine), 70)
        labels = np.select([self._water, *self._spheres], range(1, len(SPHERES) + 2)) * 1.0
        labels = move(replace(stored, truth=labels), order=0).truth
        other, result = copy(self), move(stored)
        other.values = result.noisy * result.mask
        other.img = result.image(other.values)
        other._water, *other._spheres = (labels == n for n in range(1, len(SPHERES) + 2))
        return other

    def gaussian(self, fwhm):
        return ndimage.gaussian_filter(self.values, fwhm / FWHM_PER_SD / self._sizes)

    def kept(self, volume, native=None):
        """The water's SD over the `native` scan's, and each sphere's contrast over the input's."""
        before = self._measures(self.values)
        before[0] = native.values[native._water].std() if native else before[0]
        return self._measures(volume) / before

    def _measures(self, volume):
        water = volume[self._water]
        return np.array([water.std(), *(volume[s].mean() - water.mean() for s in self._spheres)])


def rows(panels):
    def row(name, method, kept):
        shares = [f"{share:.0%}" for share in kept]
        titles = ["Noise left", *(f"{d} mm" for d in SPHERES)]
        return {"Scan": f"`{name}`", "Method": method} | dict(zip(titles, shares, strict=True))

    for panel, name in zip(panels, SCANS, strict=True):
        scan = Scan(name)
        curve = 100 * np.array([scan.kept(scan.gaussian(fwhm)) for fwhm in WIDTHS])
        found = scan.kept(nt.denoise(scan.img).img.get_fdata())
        yield row(name, "No option", found)
        nearest = np.abs(curve[:, 0] - 100 * found[0]).argmin()
        yield row(name, f"Gaussian, {WIDTHS[nearest]} mm", curve[nearest] / 100)
        for space, move in (("at 1 mm", on_fine_voxels), ("warped", warped)):
            moved = scan.moved(move)
            kept = moved.kept(nt.denoise(moved.img).img.get_fdata(), scan)
            yield row(name, f"No option, rounded and {space}", kept)
        for number, column in enumerate((1, 3, 6)):
            label = f"{list(SPHERES)[column - 1]} mm sphere"
            panel.plot(curve[:, 0], curve[:, column], color=f"C{number}", label=label)
            panel.plot(*(100 * found[[0, column]]), "*", color=f"C{number}", markersize=12)
        panel.set(title=f"nema_iq_{name}", xlabel="Noise left in the water (%)", xlim=(0, 100))


if __name__ == "__main__":
    warnings.simplefilter("ignore", nt.NeurotpstWarning)
    figure = Figure(figsize=(8.5, 3.6), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    print_table("Noise left and contrast kept, over the input's", rows(panels))
    panels[0].set(ylabel="Contrast kept (%)", ylim=(0, 105))
    panels[1].legend(title="Lines: Gaussians. Stars: neurotpst", frameon=False, loc="lower right")
    figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "spheres.png", dpi=100)
