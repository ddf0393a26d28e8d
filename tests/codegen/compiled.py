"""Compiling an exported design, and running it from Python."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest

from polyobs.model.estimate import Estimate

STRICT = [
    "-std=c99",
    "-pedantic",
    "-Wall",
    "-Wextra",
    "-Werror",
    "-Wshadow",
    "-Wconversion",
    "-Wdouble-promotion",
]

_DRIVER = """
#include "HEADER"
unsigned long state_bytes(void) { return sizeof(NAME_state); }
void run(long steps, const REAL *x0, const REAL *y, const REAL *u, REAL *out, int *flags)
{
    static NAME_state s;
    const long n = MACRO_ESTIMATES;
    long k;
    NAME_init(&s, x0);
    for (k = 0; k < steps; k++, y += MACRO_OUTPUTS, out += 3 * n)
        flags[k] = NAME_step(&s, y, u ? u + k * MACRO_INPUTS : 0, out, out + n, out + 2 * n);
}
"""


def compiler(*arguments):
    if shutil.which("cc") is None:
        pytest.skip("there is no C compiler")
    return subprocess.run(["cc", *STRICT, *map(str, arguments)], capture_output=True, text=True, check=False)


class Compiled:
    def __init__(self, export, estimates, flags=("-O2",)):
        self.real = np.float32 if export.precision == "single" else np.float64
        driver, library = export.source.with_name("driver.c"), export.source.with_suffix(".so")
        text = _DRIVER.replace("NAME", export.prefix).replace("MACRO", export.prefix.upper())
        text = text.replace("REAL", "float" if export.precision == "single" else "double")
        driver.write_text(text.replace("HEADER", export.header.name), encoding="utf-8")
        done = compiler(*flags, "-shared", "-fPIC", export.source, driver, "-o", library, "-lm")
        assert done.returncode == 0, done.stderr
        self.library, self.estimates = ctypes.CDLL(str(library)), estimates

    def run(self, y, u=None, x0=None):
        out, flags = np.empty((len(y), 3, self.estimates), self.real), np.empty(len(y), dtype=np.intc)
        given = [
            None if value is None else np.ascontiguousarray(value, dtype=self.real) for value in (x0, y, u)
        ]
        pointers = [None if array is None else array.ctypes for array in (*given, out, flags)]
        self.library.run(ctypes.c_long(len(y)), *pointers)
        out = out.astype(float)
        return Estimate(out[:, 0], out[:, 1], out[:, 2], flags == 1)
