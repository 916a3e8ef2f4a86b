"""The kernels' cache on disk. A file that is damaged, stale or for another processor is compiled anew."""

import contextlib
import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm

_HERE = Path(__file__).parent


@functools.cache
def _processor() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def target_machine() -> Any:
    triple, cpu, features = _processor()
    target = llvm.Target.from_triple(triple)
    relocation = "static" if target.name.startswith("x86") else "pic" if target.name.startswith("ppc") else "default"
    return target.create_target_machine(cpu, features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True)


@functools.cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())


@functools.cache
def _fingerprint(source: str) -> str:
    """Of all that the code of a file's kernels depends on."""
    files = [Path(source), *(_HERE / f"{name}.py" for name in ("compiler", "jit", "lowering", "pointers", "strips"))]
    setting = repr((_processor(), object.__basicsize__, llvm.llvm_version_info)).encode()
    return hashlib.sha256(b"".join([setting, *(file.read_bytes() for file in files)])).hexdigest()[:16]


def _folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "panelwise")
        return
    yield _HERE / "__pycache__"
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "panelwise")


def _read(name: str) -> bytes | None:
    for folder in _folders():
        with contextlib.suppress(OSError):
            content = (folder / name).read_bytes()
            if content[:32] == hashlib.sha256(content[32:]).digest():
                return content[32:]
    return None


def _write(name: str, code: bytes) -> None:
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                (whole := Path(scratch, name)).write_bytes(hashlib.sha256(code).digest() + code)
                whole.replace(folder / name)
            return


@functools.cache
def _announce() -> None:
    if sys.stderr is not None:
        print("panelwise: compiling kernels for this machine (once; a few seconds)...", file=sys.stderr, flush=True)


def loaded(function: Callable[..., Any], forms: Sequence[Any]) -> int:
    """The address of the kernel's code."""
    name = f"{function.__module__}.{function.__name__}.{_fingerprint(function.__code__.co_filename)}.kernel"
    if (code := _read(name)) is None:
        _announce()
        from panelwise.runtime.compiler import object_code

        _write(name, code := object_code(function, forms, name, target_machine()))
    _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
    _engine().finalize_object()
    return _engine().get_function_address(name)
