"""Builds the C extensions. Everything else is in pyproject.toml."""

import os
import shutil
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# Each becomes the module that its path names, with the other C files of its folder.
# All define Py_LIMITED_API as 0x030B0000.
SOURCES = [
    "model_store/hotset_store/packed/_kernel.c",
    "model_store/hotset_store/versioned/_page_cache.c",
    "server/hotset_server/cache/native/_native.c",
]


def extension(source: Path) -> Extension:
    return Extension(
        ".".join(source.with_suffix("").parts[1:]),
        sources=sorted(file.as_posix() for file in source.parent.glob("*.c")),
        depends=sorted(header.as_posix() for header in source.parent.glob("*.h")),
        py_limited_api=True,
        # With no compiler, Hotset installs and runs the same work in Python, more slowly.
        optional=not os.environ.get("REQUIRE_EXTENSIONS"),
    )


class BuildExtensions(build_ext):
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
    ext_modules=[extension(Path(source)) for source in SOURCES],
    cmdclass={"build_ext": BuildExtensions},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
