"""What the speed benchmarks share: fractal ground, and the time and memory of a whole process."""

from __future__ import annotations

import os
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import fft

#: A script that runs a command and prints its peak memory in bytes and its processor time. A child process inherits its
#: parent's peak, so the command must be started from a process as small as this one.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_maxrss * (1 if sys.platform == "darwin" else 1024), used.ru_utime + used.ru_stime)
"""


@dataclass(frozen=True)
class Usage:
    """A process's wall-clock `seconds`, its peak memory, and its seconds of `processor` time."""

    seconds: float
    gigabytes: float
    processor: float

    def __str__(self) -> str:
        return f"{self.seconds:7.1f} s {self.gigabytes:6.3f} GB {self.processor:7.1f} s of processor time"


def measure(title: str, command: Sequence[str], folder: Path, environment: Mapping[str, str]) -> Usage:
    """Run a command in `folder`, with more variables in its `environment`, and return what it used."""
    start = time.perf_counter()
    wrapped = [sys.executable, "-c", _MEASURE, *command]
    done = subprocess.run(wrapped, cwd=folder, env={**os.environ, **environment}, capture_output=True)
    seconds = time.perf_counter() - start
    if done.returncode:
        raise SystemExit(f"{title} failed:\n{done.stderr.decode()}")
    peak, processor = map(float, done.stdout.split())
    return Usage(seconds, peak / 1e9, processor)


def field(side: int, decay: float, longest: float, seed: int) -> np.ndarray:
    """Periodic noise of unit variance, whose amplitude falls with this power of the frequency."""
    frequency = np.hypot(fft.fftfreq(side)[:, None], fft.rfftfreq(side)) + 1 / longest
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *frequency.shape))
    values = fft.irfft2((real + 1j * imaginary) / frequency**decay, (side, side))
    return (values - values.mean()) / values.std()


def print_ratio(title: str, value: float) -> None:
    print(f"  {title}: {value:.3f}", flush=True)


def check(title: str, value: float, most: float) -> list[str]:
    """Print a figure beside its target, which is at `most`. Return its title in a list if it misses, or else none."""
    print(f"  {title}: {value:.3f}, which {'meets' if value <= most else 'MISSES'} the target of {most:g}", flush=True)
    return [] if value <= most else [title]
