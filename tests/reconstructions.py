"""Small reconstructed scans, made once for all the tests that share a process."""

from functools import cache

import neurotpst as nt
from phantoms.folded import folded_head
from phantoms.protocols import PROTOCOLS, reconstructed


@cache
def head():
    return folded_head((112, 112, 96), seed=7)


@cache
def scans(name, count=2):
    return reconstructed(head(), PROTOCOLS[name], tuple(range(count)))


def run(scan, volume=None, **settings):
    image = scan.image(scan.noisy if volume is None else volume)
    return nt.denoise(image, scan.image(scan.mask), **settings)
