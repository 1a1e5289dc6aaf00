"""Compile the native core. This runs on installing, so it needs only Python and jaxlib's files."""

import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

SOURCES = Path(__file__).parent
LIBRARY = SOURCES / "libstgp.so"

# There is no -march=native, so that a wheel runs on any CPU, and no -ffast-math, which loses NaN.
_FLAGS = ["-std=c++17", "-fPIC", "-fvisibility=hidden", "-fno-math-errno", "-ffp-contract=fast"]
_AVX2 = ["-mavx2", "-mfma"]


class BuildError(RuntimeError):
    """The core could not be compiled."""


def fingerprint() -> str:
    """Identify the C++ sources, so that a library that was built from others is not used."""
    files = sorted(file for file in SOURCES.iterdir() if file.suffix in (".cc", ".h"))
    texts = (file.read_bytes().replace(b"\r", b"") for file in files)
    return hashlib.sha256(b"".join(texts)).hexdigest()


def ffi_headers() -> Path:
    """Return the folder of jaxlib's headers, without importing it."""
    found = importlib.util.find_spec("jaxlib")
    if found is None or found.origin is None:
        raise BuildError("jaxlib, whose headers it needs, is not installed")
    return Path(found.origin).parent / "include"


def has_compiler() -> bool:
    return shutil.which(_compiler()[0]) is not None


def build(library: Path = LIBRARY, flags: Sequence[str] = (), *, widest: str = "avx512f") -> None:
    """Compile with the compiler that ``CXX`` names, and any further `flags`.

    The loops for eight lanes use the CPU feature `widest`. With ``"avx2"``, they can be tested on a
    CPU without AVX-512.
    """
    if not has_compiler():
        raise BuildError(f"there is no C++ compiler {_compiler()[0]!r}")
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    forms = {"portable": ["-DSTGP_WIDTH=2"]}
    shared = ["-O2", "-isystem", str(ffi_headers()), f'-DSTGP_SOURCES="{fingerprint()}"']
    if is_x86:
        forms["avx2"] = ["-DSTGP_WIDTH=4", *_AVX2]
        forms["avx512"] = ["-DSTGP_WIDTH=8", *_AVX2, f"-m{widest}"]
        shared += ["-DSTGP_X86", f'-DSTGP_WIDEST_NEEDS="{widest}"']
    loops = SOURCES / "loops.cc"
    jobs = [[str(loops), "-O3", f"-DSTGP_LOOPS={name}", *own] for name, own in forms.items()]
    jobs += [[str(file), *shared] for file in sorted(SOURCES.glob("*.cc")) if file != loops]
    # Beside the library, so that it is replaced in one step, and a running process keeps its own.
    with tempfile.TemporaryDirectory(dir=library.parent) as folder:
        objects = [str(Path(folder, f"{number}.o")) for number in range(len(jobs))]
        commands = [[*job, *flags, "-c", "-o", o] for job, o in zip(jobs, objects, strict=True)]
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as threads:
            list(threads.map(_compile, commands))
        linked = Path(folder, library.name)
        _compile([*objects, *flags, "-shared", "-pthread", "-o", str(linked)])
        linked.replace(library)


def _compiler() -> list[str]:
    return shlex.split(os.environ.get("CXX", "")) or ["c++"]


def _compile(arguments: list[str]) -> None:
    command = [*_compiler(), *_FLAGS, *arguments]
    run = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if run.returncode:
        raise BuildError(f"the compiler failed:\n{run.stderr[:4000]}")


if __name__ == "__main__":
    build()
