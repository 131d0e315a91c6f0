"""Denoise several scans that share a mask, side by side, and collect the results.

Usage: python nipype_workflow.py MASK OUTPUT_FOLDER IMAGE [IMAGE ...]

A second run repeats only the scans that have changed.
"""

import argparse
from pathlib import Path

from nipype import DataSink, MapNode, Node, Workflow

from neurotpst.interfaces import Denoise


def build(images: list[Path], mask: Path, output: Path) -> Workflow:
    """Put nodes of your own, such as registration, before and after `denoise`."""
    denoise = MapNode(Denoise(mask_file=mask, num_threads=1), iterfield="in_file", name="denoise")
    denoise.inputs.in_file = images
    work = str((output / "work").resolve())
    sink = Node(DataSink(base_directory=str(output), strip_dir=work), name="sink")
    # A DataSink substitutes in the whole path, so match only the folder that holds the file.
    sink.inputs.regexp_substitutions = [(r"_denoise(\d+[/\\][^/\\]+)$", r"scan\1")]

    workflow = Workflow("neurotpst", base_dir=work)
    kept = ("out_file", "sidecar_file", "metrics_file")
    workflow.connect([(denoise, sink, [(name, f"denoised.@{name}") for name in kept])])
    return workflow


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, count in (("mask", None), ("output", None), ("images", "+")):
        parser.add_argument(name, nargs=count, type=lambda text: Path(text).absolute())
    build(**vars(parser.parse_args())).run("MultiProc")
