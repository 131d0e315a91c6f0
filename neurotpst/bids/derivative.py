"""The output dataset: its top-level files, and the log of images that have no result.

Several runs may write here at once. Each file is replaced in one step, and no file lists the work
of more than one image.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from neurotpst.bids.datasets import DESCRIPTION, Dataset, File, pipeline_of
from neurotpst.bids.names import FRAME_TABLES, OTHER_OUTPUTS, Name, sidecar_of
from neurotpst.errors import InputError
from neurotpst.files.json_files import as_bytes, read_object, replace_file
from neurotpst.files.ledger import SOFTWARE
from neurotpst.files.privacy import shareable, without_folders
from neurotpst.runtime.messages import warn
from neurotpst.version import __version__

GROUP_SIDECAR = "group.json"

_BIDS_VERSION = "1.10.0"
_LOGS = "logs"
# BIDS names none of these in a derivative, and not even the b-values that a dwi image must have.
# Nor does it allow the seg entity of an SUVR image, or PETPrep's pvc.
_ENDINGS = (*OTHER_OUTPUTS.values(), *FRAME_TABLES.values())
_IGNORED = (*(f"*_{ending}" for ending in _ENDINGS), "*SUVR_*", "*_pvc-*", _LOGS, GROUP_SIDECAR)
# Folders of these names are in every study, and so tell nothing of the user's machine.
_USUAL_FOLDERS = {"..", "derivatives", "sourcedata", "rawdata"}
_README = f"""Images denoised by {SOFTWARE}, with penalized splines on tetrahedral meshes.

Each desc-tpst image has a sidecar that records its sources and settings, a table of metrics, and
an HTML report with a methods paragraph and the citation.
"""


def check_folder(output: Path, datasets: list[Dataset]) -> dict[str, Any]:
    """Refuse a folder that is another dataset, and return what an earlier run described."""
    for dataset in datasets:
        inside = output.is_relative_to(dataset.root) and output.relative_to(dataset.root).parts
        links = (path.resolve() for path in dataset.root.glob("sub-*") if path.is_symlink())
        in_subject = (inside and inside[0].startswith("sub-")) or any(
            map(output.is_relative_to, links)
        )
        if output == dataset.root or in_subject:
            raise InputError(
                f"The output folder {output} is part of the input. Choose another, such as "
                f"{dataset.root / 'derivatives' / SOFTWARE}."
            )
    if not (output / DESCRIPTION).is_file():
        return {}
    description = read_object(output / DESCRIPTION, "description")
    if pipeline_of(description) != SOFTWARE:
        raise InputError(
            f"The output folder {output} holds a dataset that {SOFTWARE} did not write. Choose "
            "another."
        )
    return description


def prepare_folder(output: Path, datasets: list[Dataset]) -> None:
    """Make the folder a derivative dataset. What the user added to its files is kept."""
    earlier = check_folder(output, datasets)
    try:
        (output / _LOGS).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"The output folder {output} cannot be made: {error.strerror}. Choose another."
        ) from error
    replace_file(output / DESCRIPTION, as_bytes(_description(earlier, datasets, output)))
    ignore = output / ".bidsignore"
    lines = ignore.read_bytes().splitlines() if ignore.is_file() else []
    lines += [line for line in map(str.encode, _IGNORED) if line not in lines]
    replace_file(ignore, b"\n".join([*lines, b""]))
    if not any(output.glob("README*")):
        replace_file(output / "README", _README.encode())


def _description(earlier: dict[str, Any], datasets: list[Dataset], output: Path) -> dict[str, Any]:
    links = shareable(earlier.get("DatasetLinks", {}))
    for dataset in datasets:
        uri = _location(dataset, output)
        if links.get(dataset.link, uri) != uri:
            warn(
                f"The output's link bids:{dataset.link}: led to {links[dataset.link]}, and now "
                f"leads to {uri}. If that is another dataset, give it its own output folder."
            )
        links[dataset.link] = uri
    return {
        "Name": f"{datasets[0].title}, denoised",
        **earlier,
        "BIDSVersion": _BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": SOFTWARE, "Version": __version__}],
        "SourceDatasets": [{"URL": uri} for uri in links.values()],
        "DatasetLinks": links,
    }


def _location(dataset: Dataset, output: Path) -> str:
    """The way to it from the `output`, or if that would name a folder, BIDS's place for sources."""
    with suppress(ValueError):
        way = Path(os.path.relpath(dataset.root, output))
        if {folder.lower() for folder in way.parts} <= {*_USUAL_FOLDERS, dataset.link}:
            return way.as_posix()
    return f"sourcedata/{dataset.link}"


def log_problem(
    output: Path, image: File, name: Name, status: str, message: str, named: Iterable[Path] = ()
) -> None:
    """Record that an image is "failed" or "unfinished", for the group level.

    Its outputs have this `name`. The `message` may name files that lie beside those `named`.
    """
    message = without_folders(message, [image.path, _log_path(output, name), *named])
    entry = {"source": image.relative, "status": status, "message": message}
    replace_file(_log_path(output, name), as_bytes(entry))


def clear_problem(output: Path, name: Name) -> None:
    """The image has its result."""
    _log_path(output, name).unlink(missing_ok=True)


def problems(output: Path) -> Iterator[tuple[Path, dict[str, Any]]]:
    """What `log_problem` recorded, with the file that is named as the image's sidecar would be."""
    for path in sorted((output / _LOGS).glob("*.json")):
        try:
            entry = read_object(path, "log")
        except InputError:  # A run that is still going may have just cleared it.
            continue
        if entry.keys() == {"source", "status", "message"}:
            yield path, entry


def _log_path(output: Path, name: Name) -> Path:
    return output / _LOGS / Path(sidecar_of(name.output("image"))).name
