"""Builds the compiled kernel. Everything else is in pyproject.toml."""

import os
import shutil

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

PACKED = "model_store/hotset_store/packed"


class BuildKernel(build_ext):
    def build_extension(self, ext: Extension) -> None:
        if self.compiler.compiler_type == "msvc":
            ext.extra_compile_args = ["/std:c11"]
        else:
            # A fused multiply-add rounds differently, and results must not depend on the CPU.
            ext.extra_compile_args = ["-std=c11", "-O3", "-ffp-contract=off", "-fno-trapping-math"]
            ext.libraries = ["m"]
        super().build_extension(ext)

    def copy_file(self, infile: str, outfile: str, *_: object, **__: object) -> tuple[str, bool]:
        """Replace by renaming: writing over a library crashes the processes that have it loaded."""
        os.replace(shutil.copy(infile, f"{outfile}.new"), outfile)
        return outfile, True


setup(
    ext_modules=[
        Extension(
            "hotset_store.packed._kernel",
            sources=[f"{PACKED}/_kernel.c"],
            depends=[f"{PACKED}/body.h", f"{PACKED}/score.h"],
            py_limited_api=True,
            optional=True,  # With no compiler, models are scored on the NumPy path.
        )
    ],
    cmdclass={"build_ext": BuildKernel},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
