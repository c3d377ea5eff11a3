"""Compiling an exported law strictly, and calling it."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest

import jaxpod

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="It needs a C compiler.")
STRICT = ["-O2", "-Wall", "-Wextra", "-Wdouble-promotion", "-pedantic", "-Werror"]


class Exported:
    def __init__(self, controller, folder, precision="double", extra=""):
        """`extra` is more C code, which may use the header."""
        jaxpod.export(controller, folder / "law.c", precision=precision)
        (folder / "extra.c").write_text('#include "law.h"\n' + extra)
        files = ["-fPIC", "-shared", "law.c", "extra.c", "-o", "law.so"]
        subprocess.run(["cc", "-std=c99", *STRICT, *files], cwd=folder, check=True)
        if shutil.which("c++"):
            as_cpp = ["c++", "-std=c++11", *STRICT, "-fsyntax-only", "-x", "c++", "law.c"]
            subprocess.run(as_cpp, cwd=folder, check=True)
        self.library = ctypes.CDLL(str(folder / "law.so"))
        self.real = getattr(ctypes, f"c_{precision}")
        self.inputs, self.memory = controller._law.actuators, np.zeros(20_000, self.real)

    def call(self, name, *arguments):
        """Call law_`name`, and return what it writes to its last argument."""
        u = np.zeros(self.inputs, self.real)
        arrays = [np.require(each, self.real) for each in (*arguments, u)]
        passed = [a.ctypes.data_as(ctypes.c_void_p) if a.ndim else self.real(a) for a in arrays]
        getattr(self.library, f"law_{name}")(*passed)
        return u

    def run(self, readings):
        self.library.law_start(self.memory.ctypes.data_as(ctypes.c_void_p))
        return self.steps(readings)

    def steps(self, readings):
        return np.array([self.call("step", self.memory, each) for each in np.array(readings)])
