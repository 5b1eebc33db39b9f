"""Compiles every .pyx file. Everything else is in pyproject.toml."""

import multiprocessing
import os
import runpy
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

ROOTS = [Path("core"), *sorted(Path("plugins").iterdir())]
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "cdivision": True,
    "auto_pickle": False,
}
# `make fuzz` builds under AddressSanitizer.
SANITIZER = ["-fsanitize=address"] if os.environ.get("PITFEED_SANITIZE") else []
OPTIMIZATION = ["-O1", "-g1", "-fno-omit-frame-pointer"] if SANITIZER else ["-O3", "-g0"]


class BuildAndStamp(build_ext):
    def run(self) -> None:
        self.parallel = self.parallel or os.cpu_count()
        super().run()
        if self.inplace:
            runpy.run_path("core/pitfeed/_extensions.py")["stamp"](Path.cwd())


extensions = [
    Extension(
        ".".join(source.relative_to(root).with_suffix("").parts),
        [str(source)],
        extra_compile_args=[*OPTIMIZATION, *SANITIZER, "-Wno-array-bounds", "-Wno-unused-function"],
        extra_link_args=SANITIZER,
    )
    for root in ROOTS
    for source in sorted(root.rglob("*.pyx"))
]

setup(
    cmdclass={"build_ext": BuildAndStamp},
    ext_modules=cythonize(
        extensions,
        build_dir="build/cython",
        include_path=[str(root) for root in ROOTS],
        compiler_directives=DIRECTIVES,
        # A worker that is not forked would run this file again.
        nthreads=os.cpu_count() if multiprocessing.get_start_method() == "fork" else 0,
    ),
)
