"""The wall time and the peak memory of a whole command."""

import compileall
import subprocess
import sys
from pathlib import Path

import neurotpst

# A child starts with its parent's peak memory, so a small process stands between.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def compile_package():
    """As pip does, and has done for the peers. A checkout may be compiled anew in every run."""
    compileall.compile_dir(Path(neurotpst.__file__).parent, quiet=1)


def measure(command, env=None):
    """Seconds and GB."""
    launch = [sys.executable, "-c", _LAUNCHER, *map(str, command)]
    output = subprocess.run(launch, check=True, stdout=subprocess.PIPE, env=env).stdout
    seconds, peak = map(float, output.split())
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def denoise_command(image, mask, output, *options):
    program = [sys.executable, "-m", "neurotpst", "denoise", "--quiet"]
    return [*program, image, "--mask", mask or "auto", "-o", output, *options]


def peer_command(image, output, peer="smooth_img"):
    """It writes beside the `output`, since neurotpst replaces no file of another program's."""
    output = output.with_name(f"peer_{output.name}")
    return [sys.executable, Path(__file__).with_name("peers.py"), peer, image, output]
