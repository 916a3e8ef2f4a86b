"""Numba's cache never gives a stale or damaged kernel, and no place of installation stops the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import panelwise as pw
from panelwise.runtime.threads import cpu_quota

HELPER = """
from panelwise.runtime.strips import inline
FACTOR = {factor}

@inline
def step(x: int) -> int:
    return x + {step}
"""
KERNEL = """
from helper import FACTOR, step
from panelwise.runtime.jit import kernel

@kernel
def scaled(x: int) -> int:
    return FACTOR * step(x)
"""
FORKING = """
import os, threading, time
import own
from panelwise.runtime import compiler

def main():
    import logging

    compiler._NOTICEABLE_SECONDS = 600
    has_begun, compiled = threading.Event(), compiler.compiled

    def slowly(function):
        has_begun.set()
        time.sleep(0.3)
        logging.getLogger("compiler")  # Numba logs as it works, and a fork takes the lock of `logging` too.
        return compiled(function)

    compiler.compiled = slowly
    threading.Thread(target=own.scaled, args=[1]).start()
    has_begun.wait()
    if child := os.fork():
        os.waitpid(child, 0)
    print(own.scaled(1), flush=True)
"""
RUN = "import own; print(own.scaled(1))"


@pytest.fixture
def project(tmp_path):
    (tmp_path / "own.py").write_text(KERNEL)
    (tmp_path / "helper.py").write_text(HELPER.format(factor=2, step=1))
    return tmp_path


def start(folder, script=RUN, **settings):
    settings = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache"), "PYTHONDONTWRITEBYTECODE": "1"} | settings
    script = f"import sys; sys.path.insert(0, ''); {script}"
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", script], cwd=folder, env=settings, text=True, **pipes)


def finish(process, seconds=300):
    try:
        return process.communicate(timeout=seconds)
    finally:
        process.kill()


def run(folder, script=RUN, **settings):
    out, err = finish(start(folder, script, **settings))
    return out.strip() or err


def test_an_edit_to_a_helper_or_a_constant_is_seen(project):
    assert run(project) == "4"
    (project / "helper.py").write_text(HELPER.format(factor=3, step=1))
    assert run(project) == "6"
    (project / "helper.py").write_text(HELPER.format(factor=3, step=2))
    assert run(project) == "9"
    assert len(list(project.rglob("*.nbc"))) == 1, "Numba names its cache's files otherwise: see runtime/compiler.py"


def test_cold_processes_at_once_and_then_a_damaged_cache(project):
    quiet = f"import panelwise.runtime.compiler as c; c._NOTICEABLE_SECONDS = 600; {RUN}"  # Eight at once are slow.
    assert [finish(one) for one in [start(project, quiet) for _ in range(8)]] == [("4\n", "")] * 8
    assert run(project) == "4"
    (code,) = project.rglob("*.nbc")
    written = code.stat().st_mtime_ns
    assert run(project) == "4"
    assert code.stat().st_mtime_ns == written
    code.write_bytes(code.read_bytes().replace(b"\0\0\0\0", b"\0\0\1\0"))
    next(project.rglob("*.nbi")).write_bytes(b"cut")
    assert run(project) == "4"


def test_no_writable_cache(project):
    """Plain files stand where the cache's folders would go, which stops even the superuser."""
    caches = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(pw.__file__).parent, project / "panelwise", ignore=caches, copy_function=shutil.copyfile)
    for name in ("cache", "home", "panelwise/runtime/__pycache__"):
        (project / name).touch()
    script = f"import panelwise.runtime.compiler as c; c._NOTICEABLE_SECONDS = 0; {RUN}"
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"), str(project / "home"))
    out, err = finish(start(project, script, **homes))
    assert out == "4\n"
    assert "NUMBA_CACHE_DIR" in err or sys.platform == "win32"  # Windows names the user's cache folder itself.


@pytest.mark.skipif(not hasattr(os, "fork"), reason="Windows does not fork")
def test_a_fork_in_mid_compilation(project):
    (project / "forking.py").write_text(FORKING)
    assert finish(start(project, "import forking; forking.main()"), seconds=60)[0] == "4\n4\n"


def test_numba_comes_only_with_the_first_kernel_and_must_be_on(project):
    script = f"import panelwise as pw, own; pw.feols; assert 'numba' not in sys.modules; {RUN}"
    assert "Unset NUMBA_DISABLE_JIT" in run(project, script, NUMBA_DISABLE_JIT="1").splitlines()[-1]


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "150000 100000"}, 2),
        ({"cpu.max": "max 100000"}, None),
        ({"job/step/cpu.max": "800000 100000", "job/cpu.max": "50000 100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "300000", "cpu/cpu.cfs_period_us": "100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, None),
    ],
)
def test_a_containers_quota(tmp_path, files, cores):
    contents = {f"sys/fs/cgroup/{name}": text for name, text in files.items()} | {"proc/self/cgroup": "0::/job/step"}
    for name, text in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert cpu_quota(tmp_path) == cores


def test_threads_keep_to_the_quota(monkeypatch):
    from panelwise.runtime import threads

    for variable in ("PANELWISE_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setattr(threads, "cpu_quota", lambda: 1)
    assert threads.thread_count() == 1


def test_an_upgrade_under_a_running_process_leaves_no_stale_kernel(project):
    upgrade = f"open('helper.py', 'w').write({HELPER.format(factor=2, step=5)!r})"
    assert run(project, f"import own; {upgrade}; print(own.scaled(1))") == "4"
    assert run(project) == "12"
