"""Compiles the CPU kernel. Without a suitable compiler the package still installs."""

from pathlib import Path

from setuptools import Extension, setup

SOURCES = Path("torch_relunmd/native/c")

setup(
    ext_modules=[
        Extension(
            "torch_relunmd.native._kernel",
            sources=sorted(source.as_posix() for source in SOURCES.rglob("*.c")),
            depends=sorted(header.as_posix() for header in SOURCES.rglob("*.h")),
            extra_compile_args=["-O3", "-g0", "-ffp-contract=fast", "-pthread"],
            extra_link_args=["-pthread"],
            py_limited_api=True,  # it uses only the stable ABI, so one build serves every version
            optional=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
