"""A head that the templates know nothing of."""

import numpy as np

from neurotpst.simulate.anatomy import (
    FIELD_MM,
    GREY,
    OTHER,
    SCALP_MM,
    WHITE,
    Head,
    random_folds,
    with_scalp,
)


def folded_head(
    field_mm: tuple[int, int, int] = FIELD_MM,
    voxel: tuple[int, int, int] = (2, 2, 2),
    seed: int = 0,
) -> Head:
    """An ellipsoid that owes nothing to a template: a folded grey ribbon around a white core."""
    axes = np.ix_(*(np.linspace(-1, 1, n, dtype=np.float32) for n in field_mm))
    radii = (1 - 2 * (SCALP_MM + 2) / np.array(field_mm)) * (0.8, 0.95, 1)
    radius = np.sqrt(sum((axis / np.float32(r)) ** 2 for axis, r in zip(axes, radii, strict=True)))
    level = random_folds(field_mm, np.random.default_rng(seed)) + np.clip(
        5 * (0.75 - radius), -0.5, 3
    )
    tissues = np.where(level > 0.4, WHITE, np.where(level > -1.3, GREY, OTHER))
    return with_scalp(tissues.astype(np.int8), radius < 1, voxel)
