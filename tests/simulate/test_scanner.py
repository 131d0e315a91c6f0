import numpy as np
import pytest

from neurotpst.simulate.anatomy import TRACERS
from neurotpst.simulate.projection import N_SUBSETS, Projector
from neurotpst.simulate.scanner import fdg_scan
from phantoms.folded import folded_head
from phantoms.protocols import PROTOCOLS, reconstructed
from phantoms.scanner import Reconstruction, Scanner, rotated

RADII = np.hypot(*(np.indices((40, 40)) - 19.5))[..., None] * np.ones(6)
CYLINDER = (RADII < 14).astype(np.float32)
SCANNER = Scanner(CYLINDER, np.full(3, 2.0))


def test_a_projection_of_a_disc_is_its_chords():
    projector = Projector((40, 40))
    profile = projector.by_bin(projector.sinogram(CYLINDER)).mean(axis=0)[:, 0]
    offsets = np.arange(projector.n_bins) - (projector.n_bins - 1) / 2
    inside = abs(offsets) < 11
    np.testing.assert_allclose(
        profile[inside], 2 * np.sqrt(14**2 - offsets[inside] ** 2), rtol=0.02
    )


def test_back_projection_is_the_transpose():
    projector, rng = Projector((12, 12)), np.random.default_rng(0)
    volume = rng.random((12, 12, 2))
    for subset in (0, N_SUBSETS - 1):
        rays = rng.random(projector.forward(volume, subset).shape)
        there, back = projector.forward(volume, subset), projector.backward(rays, subset)
        assert np.vdot(there, rays) == pytest.approx(np.vdot(volume, back))


@pytest.mark.parametrize(
    "how",
    [Reconstruction(), Reconstruction("fbp", axial_taps=True), Reconstruction(models_blur=True)],
)
def test_a_cylinder_comes_back_at_its_own_activity_despite_attenuation(how):
    image = SCANNER.scan(3 * CYLINDER, 1e6, how, None)
    assert image[RADII < 8].mean() == pytest.approx(3, rel=0.03)
    assert abs(image[(RADII > 18) & (RADII < 20)]).mean() < 0.1


def test_noise_falls_as_the_root_of_the_counts():
    how = Reconstruction("fbp")
    truth = SCANNER.scan(CYLINDER, 1e5, how, None)
    few, many = ((SCANNER.scan(CYLINDER, n, how, 1) - truth)[RADII < 12].std() for n in (1e5, 16e5))
    assert few / many == pytest.approx(4, rel=0.15)


def test_a_quarter_turn_is_exact():
    volume = np.random.default_rng(0).random((9, 9, 5))
    turned = rotated(volume, np.array([2.0, 2, 3]), (0, 0, 90))
    np.testing.assert_allclose(turned[1:-1, 1:-1, 1:-1], np.rot90(volume, -1)[1:-1, 1:-1, 1:-1])


def test_larger_voxels_hold_the_same_activity():
    fine, coarse = (folded_head((60, 60, 48), voxel) for voxel in ((2, 2, 2), (3, 3, 4)))
    totals = [each.uptake(TRACERS["fdg"]).sum() * np.prod(each.voxel) for each in (fine, coarse)]
    assert totals[0] == pytest.approx(totals[1], rel=1e-4)


def test_the_demo_s_scan_is_the_benchmarks_osem_before_its_rounding():
    head = folded_head((56, 56, 40))
    demo, (named,) = fdg_scan(head), reconstructed(head, PROTOCOLS["osem"])
    np.testing.assert_allclose(demo.truth, named.truth, atol=1e-6)
    np.testing.assert_allclose(demo.noisy, named.noisy, atol=1e-3)
