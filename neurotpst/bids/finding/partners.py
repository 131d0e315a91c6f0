"""Which mask, anatomical image and segmentation belong to an image, judged by their names."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from neurotpst.bids.datasets import File
from neurotpst.bids.names import OF_A_SEGMENTATION, Name

# Images that differ only in these lie on one grid.
_SAME_GRID = frozenset({"pvc", "echo", "part"})
_OF_ACQUISITION = frozenset({"task", "acq", "ce", "rec", "run", "inv", "flip", "mt"})
# Each pipeline lays out these spaces for itself, whereas a template's is the same in all.
_INDIVIDUAL_SPACES = ("T1w", "ACPC", "fsnative", "individual", "petref")


def best_masks(image: File, files: Iterable[File]) -> tuple[File, ...]:
    """The most specific brain mask among its subject's `files`; several if they are equals."""
    wanted = image.name.without("desc")

    def rank(mask: File) -> tuple[int, ...]:
        theirs = mask.name.without("desc").items()
        return (
            len(theirs & wanted.items()),
            -len(theirs - wanted.items()),
            mask.dataset == image.dataset,
            "desc" in mask.name.entities,
        )

    return _best([file for file in files if _is_mask_of(image, file)], rank)


def best_guides(image: File, files: Iterable[File]) -> tuple[File, ...]:
    """The preprocessed T1w in its space among its subject's `files`; several if they are equals.

    A T1w has none: it would be guided by its own noise.
    """
    name = image.name
    space = space_of(image.name)
    if name.suffix == "T1w" or space is None:
        return ()
    guides = [
        file
        for file in files
        if file.name.suffix == "T1w"
        and _is_preprocessed_anatomy(file.name)
        and space_of(file.name) == space
    ]
    if is_individual(space):
        guides = [guide for guide in guides if guide.dataset == image.dataset] or guides

    def rank(guide: File) -> tuple[int, ...]:
        """Its run or acq says nothing here: they count the T1w scans, and not the image's."""
        session, resolution = (_agreement(key, name, guide.name) for key in ("ses", "res"))
        return session, guide.dataset == image.dataset, resolution

    return _best(guides, rank)


def best_segmentations(
    image: File, files: Sequence[File], wanted: dict[str, str]
) -> tuple[File, ...]:
    """The dseg with the `wanted` entities in its space, among its subject's `files`."""
    image_name = image.name
    space = space_of(image.name)

    shares_anatomy = _sharing_anatomy(image, files)

    def fits(other: Name) -> bool:
        if other.suffix != "dseg" or not wanted or not wanted.items() <= other.segmentation.items():
            return False
        if other.folder.name == "anat" and space is not None:
            is_one_head = not is_individual(space) or shares_anatomy(other)
            return space_of(other, is_anatomy=True) == space and is_one_head
        shared = (
            other.without(*_SAME_GRID, *OF_A_SEGMENTATION, "desc", "res").items()
            <= image_name.without().items()
        )
        return other.folder == image_name.folder and space_of(other) == space and shared

    def rank(file: File) -> tuple[int, ...]:
        other = file.name
        session, resolution = (_agreement(key, image_name, other) for key in ("ses", "res"))
        shared = len(other.without("desc").items() & image_name.without().items())
        is_own = file.dataset == image.dataset
        is_beside = other.folder == image_name.folder
        return (
            is_own,
            wanted.items() <= other.entities.items(),
            session,
            is_beside,
            resolution,
            shared,
        )

    return _best([file for file in files if fits(file.name)], rank)


def _sharing_anatomy(image: File, files: Sequence[File]) -> Callable[[Name], bool]:
    """Return what tells whether a file lies in the space of the T1w that the `image` was put in.

    Each preprocessed T1w lays out a space of its own. A session that has one is in that, and any
    other in the subject's: that with no session, or else the only one.
    """
    anatomy = [
        file
        for file in files
        if file.name.suffix == "T1w"
        and _is_preprocessed_anatomy(file.name)
        and is_individual(space_of(file.name))
    ]
    anatomy = [file for file in anatomy if file.dataset == image.dataset] or anatomy
    sessions = {file.name.entities.get("ses") for file in anatomy}
    ours = image.name.entities.get("ses")

    def shares(other: Name) -> bool:
        theirs = other.entities.get("ses")
        if theirs == ours:
            return True
        if ours in sessions:
            return theirs is None and len(sessions) == 1
        return theirs not in sessions or theirs is None or len(sessions) == 1

    return shares


def is_individual(space: tuple[str, str | None] | None) -> bool:
    """Whether each subject has a space of this name to themselves."""
    return space is None or space[0] in _INDIVIDUAL_SPACES


def _is_mask_of(image: File, file: File) -> bool:
    name = image.name
    mask = file.name
    if (mask.suffix, mask.entities.get("desc", "brain")) != ("mask", "brain"):
        return False
    if mask.folder.name != name.folder.name:
        return False
    if space_of(mask, is_anatomy=_is_preprocessed_anatomy(name)) != space_of(name):
        return False
    # The head lies otherwise in each session, until it is registered.
    if space_of(name) is None and mask.folder != name.folder:
        return False
    free = _SAME_GRID | {"desc", "space"}
    # A T2w is resampled onto the preprocessed T1w, after which their one mask is named.
    if name.suffix == "T2w" and _is_preprocessed_anatomy(name) and file.dataset == image.dataset:
        free |= _OF_ACQUISITION
    return mask.without(*free).items() <= name.without().items()


def _is_preprocessed_anatomy(name: Name) -> bool:
    return name.folder.name == "anat" and name.entities.get("desc") == "preproc"


def space_of(name: Name, *, is_anatomy: bool = False) -> tuple[str, str | None] | None:
    """The space and its cohort, or None for the scanner's own.

    Preprocessed anatomy that names no space lies in the one that other images call T1w or anat.
    `is_anatomy` takes a mask as such, which its own name does not show.
    """
    is_anatomy = is_anatomy or _is_preprocessed_anatomy(name)
    space = name.entities.get("space", "T1w" if is_anatomy else None)
    if space is None:
        return None
    return "T1w" if space == "anat" else space, name.entities.get("cohort")


def _agreement(key: str, image: Name, other: Name) -> int:
    """2 if an entity is the same in both, 1 if `other` leaves it open, and else 0."""
    value = other.entities.get(key)
    return 2 if value == image.entities.get(key) else 1 if value is None else 0


def _best(files: list[File], rank: Callable[[File], Any]) -> tuple[File, ...]:
    top = max(map(rank, files), default=None)
    return tuple(sorted((file for file in files if rank(file) == top), key=lambda file: file.uri))
