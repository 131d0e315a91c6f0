"""The named PET scans of the tests and the benchmarks."""

from neurotpst.simulate.scanner import Reconstruction
from neurotpst.simulate.scans import OSEM, Protocol

PROTOCOLS = {
    "osem": OSEM,
    "clean": Protocol("fdg", 150, Reconstruction()),
    "unfiltered": Protocol("fdg", 60, Reconstruction(filter_fwhm=0)),
    "psf": Protocol("fdg", 12, Reconstruction(iterations=6, models_blur=True, filter_fwhm=2)),
    "amyloid": Protocol(
        "amyloid", 10, Reconstruction(iterations=3, filter_fwhm=5, axial_taps=True)
    ),
    "fbp": Protocol("amyloid", 20, Reconstruction("fbp", filter_fwhm=0, axial_taps=True)),
    "resampled": Protocol(
        "amyloid", 10, Reconstruction(iterations=3, filter_fwhm=3, rotation=(9, 3, 5))
    ),
    "high-count": Protocol("fdg", 1500, Reconstruction(iterations=6, filter_fwhm=2)),
}
