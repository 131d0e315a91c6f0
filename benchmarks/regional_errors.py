"""The SE of regional means, over their spread in repeated scans. 1 is right."""

import warnings

import numpy as np

import neurotpst as nt
from phantoms.folded import folded_head
from phantoms.protocols import PROTOCOLS, reconstructed

SIZES, EDGES, N_SCANS = ((84, 84, 64), (128, 128, 100)), (6, 12), 24


def print_rows(size: tuple[int, int, int]) -> None:
    """For one head, whose `size` is in mm."""
    scans = reconstructed(folded_head(size, seed=3), PROTOCOLS["osem"], tuple(range(N_SCANS)))
    image, mask = scans[0].image, scans[0].mask
    for edge in EDGES:
        cubes = 1 + np.ravel_multi_index(tuple(np.indices(mask.shape) // edge), mask.shape)
        tables = [
            nt.denoise(image(scan.noisy), image(mask), atlas_img=image(cubes)).regions
            for scan in scans
        ]
        spread = np.std([table["mean"] for table in tables], axis=0, ddof=1)
        full = np.array(tables[0]["n_voxels"]) >= edge**3 / 2
        cells = []
        for replicate in (None, image(scans[1].noisy)):
            settings = {"atlas_img": image(cubes), "replicate_img": replicate, "n_bootstrap": 64}
            se = nt.denoise(image(scans[0].noisy), image(mask), **settings).regions["se"]
            cells.append(f"{np.median((se / spread)[full]):.2f}")
        print(f"| {mask.sum():,} | {edge} | {' | '.join(cells)} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", nt.NeurotpstWarning)
    print("| Voxels in the mask | Cube's edge, in voxels | One scan | With `--replicate` |")
    print("|---|---|---|---|")
    for size in SIZES:
        print_rows(size)
