"""The compiled kernel. All else is in setup.cfg. If it does not build, spdereg uses NumPy's."""

from glob import glob

from setuptools import Extension, setup

FOLDER = "spdereg/increments/kernel"
KEEP_NAN = "-fno-fast-math"  # whatever the user's CFLAGS say

setup(
    ext_modules=[
        Extension(
            "spdereg.increments.kernel._loops",
            sources=sorted(glob(f"{FOLDER}/*.c")),
            depends=sorted(glob(f"{FOLDER}/*.h")),
            extra_compile_args=["-O3", KEEP_NAN],
            extra_link_args=[KEEP_NAN],
            optional=True,
        )
    ]
)
