"""Compile the per-query path if this machine can. Without it, the same sources run as Python.

With NAMESIEVE_MUST_COMPILE=1, as in a release, a failure to compile fails the build.
"""

import os
import pathlib
import sys

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# A module is compiled if it has a .pxd file, which adds C types to it.
SOURCES = sorted(pathlib.Path("src").rglob("*.pxd"))
# Indexing stays checked and None stays an error, so compiled Python is as safe as Python.
DIRECTIVES = {
    "language_level": 3,
    "annotation_typing": False,
    "nonecheck": True,
    "auto_pickle": False,
}


class OptionalBuild(build_ext):
    """All or nothing, since compiled modules rely on each other's C types."""

    def run(self):
        if self.editable_mode:  # compiled files beside the sources would hide edits to them
            self.extensions = []
            return
        self.parallel = os.cpu_count()
        try:
            super().run()
        except Exception as error:
            if os.environ.get("NAMESIEVE_MUST_COMPILE") == "1":
                raise
            print(f"namesieve will run as pure Python: {error}", file=sys.stderr)
            for path in filter(os.path.exists, self.get_outputs()):
                os.unlink(path)
            self.extensions = []

    def build_extensions(self):
        from Cython.Build import cythonize

        os.makedirs(self.build_temp, exist_ok=True)
        probe = os.path.join(self.build_temp, "probe.c")
        with open(probe, "w") as file:
            file.write("#include <Python.h>\n")
        self.compiler.compile([probe], self.build_temp)  # fail now, not after translating all
        translated = cythonize(
            self.extensions,
            # The C is the same for every Python and processor, so their builds share it.
            build_dir=os.path.join(self.get_finalized_command("build").build_base, "c"),
            include_path=["src"],
            compiler_directives=DIRECTIVES,
            quiet=True,
        )
        for extension, result in zip(self.extensions, translated, strict=True):
            extension.sources = result.sources
        super().build_extensions()


def extension(path):
    source = next(filter(pathlib.Path.exists, map(path.with_suffix, (".pyx", ".py"))))
    # Translated Python gains little from -O2, and takes twice as long to compile with it.
    level = "-O2" if source.suffix == ".pyx" else "-O1"
    flags = [] if sys.platform == "win32" else [level, "-g0", "-w"]
    if sys.platform == "linux":  # most of the work is calls into the interpreter
        flags.append("-fno-plt")
    name = ".".join(path.with_suffix("").parts[1:])
    return Extension(name, [source.as_posix()], extra_compile_args=flags)


extensions = list(map(extension, SOURCES))
if sys.platform == "linux":
    for path in ("listen/batches.pyx", "upstream/rawports.pyx"):
        extensions.append(extension(pathlib.Path("src/namesieve", path)))
setup(ext_modules=extensions, cmdclass={"build_ext": OptionalBuild})
