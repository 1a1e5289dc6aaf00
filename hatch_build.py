"""Compile the native core on installing. If that fails, stgp is installed without it."""

import ctypes
import runpy
import sys
import sysconfig
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

NATIVE = "stgp/solvers/native"
CORE = runpy.run_path(str(Path(__file__).parent / "src" / NATIVE / "build.py"))

# A handler loads only in a jaxlib that is as new as its headers, so those are the oldest.
OLDEST_JAXLIB, ITS_FFI = "0.10.2", (0, 3)


def is_built():
    """Whether an earlier install from this folder left a library that will do."""
    try:
        library = ctypes.CDLL(str(CORE["LIBRARY"]))
        library.stgp_sources.restype = ctypes.c_char_p
        found = library.stgp_sources().decode(), library.stgp_ffi_major(), library.stgp_ffi_minor()
    except (OSError, AttributeError):
        return False
    return found == (CORE["fingerprint"](), *ITS_FFI)


class NativeCore(BuildHookInterface):
    def dependencies(self):
        if is_built() or not CORE["has_compiler"]():
            return []
        return [f"jaxlib=={OLDEST_JAXLIB}" if sys.version_info < (3, 15) else "jaxlib"]

    def initialize(self, version, build_data):
        try:
            if not is_built():
                CORE["build"]()
        except (CORE["BuildError"], OSError) as error:
            self.app.display_warning(f"stgp is built without its native core, since {error}")
            return
        if version != "editable":
            build_data["force_include"][str(CORE["LIBRARY"])] = f"{NATIVE}/{CORE['LIBRARY'].name}"
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"py3-none-{platform}")
