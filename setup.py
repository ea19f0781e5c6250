"""The optional compiled kernels, once for each instruction set. All else is in setup.cfg."""

import sysconfig
from glob import glob

from setuptools import Extension, setup

# Nothing here lets the compiler assume that there is no NaN, which marks a missing cell.
FLAGS = ["-O2", "-g0", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math", "-fvisibility=hidden", "-Wno-psabi"]
FOLDER = "cellreg/engine/kernels"
BUILDS: dict[str, list[str]] = {"baseline": []}
if sysconfig.get_platform().endswith("x86_64"):
    BUILDS["avx2"] = ["-mavx2", "-mfma"]
    BUILDS["avx512"] = [*BUILDS["avx2"], "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw"]

setup(
    ext_modules=[
        Extension(
            f"cellreg.engine.kernels._{name}",
            sorted(glob(f"{FOLDER}/*.c")),
            depends=glob(f"{FOLDER}/*.h"),
            define_macros=[("MODULE_INIT", f"PyInit__{name}")],
            extra_compile_args=FLAGS + flags,
            optional=True,  # without a compiler the installation goes on, and NumPy does their work
        )
        for name, flags in BUILDS.items()
    ],
    options={"build_ext": {"parallel": 1}},  # the builds write the same object files
)
