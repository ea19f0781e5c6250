"""The packages, and the optional compiled kernels, once for each instruction set. All else is in setup.cfg."""

import os
import shutil
import sys
import sysconfig
from glob import glob
from pathlib import Path

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

FOLDER = "cellreg/engine/kernels"
# Nothing here lets the compiler assume that there is no NaN, which marks a missing cell.
FLAGS = ["-O2", "-g0", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math", "-Wno-psabi"]
BUILDS: dict[str, list[str]] = {"baseline": []}
if sysconfig.get_platform().endswith(("x86_64", "amd64")):
    BUILDS["avx2"] = ["-mavx2", "-mfma"]
    BUILDS["avx512"] = [*BUILDS["avx2"], "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw"]

# Without a compiler an installation goes on, and NumPy does the kernels' work. A release must not.
REQUIRED = os.environ.get("CELLREG_REQUIRE_KERNELS", "0") not in ("", "0")
# The kernels read arrays as buffers, which joined the stable ABI in 3.11. Free-threaded builds lack that ABI.
STABLE_ABI = (
    sys.implementation.name == "cpython"
    and sys.version_info >= (3, 11)
    and not sysconfig.get_config_var("Py_GIL_DISABLED")
)


class BuildKernels(build_ext):
    def run(self) -> None:
        if STABLE_ABI:
            self.remove_stale()
        super().run()

    def remove_stale(self) -> None:
        """Python would import an earlier build for its own version in preference to one for the stable ABI."""
        for extension in self.extensions:
            folder = Path(self.get_ext_fullpath(extension.name)).parent
            name = extension.name.rpartition(".")[2] + sysconfig.get_config_var("EXT_SUFFIX")
            (folder / name).unlink(missing_ok=True)

    def build_extension(self, extension: Extension) -> None:
        if self.compiler.compiler_type == "msvc":
            self.use_clang_cl()
            extension.extra_compile_args = [f"/clang:{flag}" for flag in extension.extra_compile_args]
        else:
            extension.extra_compile_args = [*extension.extra_compile_args, "-fvisibility=hidden"]
        super().build_extension(extension)

    def use_clang_cl(self) -> None:
        """MSVC lacks GNU C's vectors, and MinGW's GCC misaligns AVX ones on the stack. MSVC still links."""
        if not (clang := shutil.which("clang-cl")):
            raise CompileError("on Windows the kernels need LLVM's clang-cl on the PATH")
        if not self.compiler.initialized:
            self.compiler.initialize()
        self.compiler.cc = clang


if __name__ == "__main__":  # the tests import the flags
    setup(
        packages=[*find_packages(include=["cellreg", "cellreg.*"]), "cellreg.data"],
        ext_modules=[
            Extension(
                f"cellreg.engine.kernels._{name}",
                sorted(glob(f"{FOLDER}/*.c")),
                depends=glob(f"{FOLDER}/*.h"),
                define_macros=[("MODULE_INIT", f"PyInit__{name}")] + [("Py_LIMITED_API", "0x030B0000")] * STABLE_ABI,
                extra_compile_args=FLAGS + flags,
                py_limited_api=STABLE_ABI,
                optional=not REQUIRED,
            )
            for name, flags in BUILDS.items()
        ],
        cmdclass={"build_ext": BuildKernels},
        options={
            "build_ext": {"parallel": 1},  # the builds write the same object files
            "bdist_wheel": {"py_limited_api": "cp311"} if STABLE_ABI else {},
        },
    )
