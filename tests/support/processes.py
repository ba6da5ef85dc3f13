"""Runs Python in a process of its own, and measures memory."""

import os
import subprocess
import sys
import tracemalloc
from pathlib import Path


def peak_bytes(function):
    function()  # compiles
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


ROOT = Path(__file__).parents[2]


def python(*words, cwd=ROOT, **environment):
    options = {"cwd": cwd, "env": os.environ | environment, "timeout": 400}
    done = subprocess.run([sys.executable, *words], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()
