"""What is installed, and the command for whatever is not. R runs in a separate process here,
so that a broken installation cannot take Python down with it."""

from __future__ import annotations

import contextlib
import os
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass
from importlib import import_module, metadata
from pathlib import Path

R_PACKAGES = ("grf", "policytree")
LEAST_GRF = (2, 4)  # before it, results depend on the number of threads
_INSTALL_R = {
    "linux": "sudo apt-get install r-base r-base-dev   (on Debian or Ubuntu)",
    "darwin": "brew install r",
    "win32": "winget install RProject.R",
}
_VERSIONS = (
    "cat(as.character(getRversion()), sapply(commandArgs(TRUE), function(name) "
    "if (requireNamespace(name, quietly = TRUE)) as.character(packageVersion(name)) else '-'))"
)


@dataclass(frozen=True)
class Finding:
    """The state of R, rpy2 or an R package. `problem` and `remedy` are empty when all is well."""

    name: str
    version: str | None
    problem: str = ""
    remedy: str = ""


def diagnose() -> list[Finding]:
    """Findings on R, rpy2, grf and policytree. Nothing is installed."""
    versions = _r_versions()
    try:
        rpy2 = metadata.version("rpy2")
    except metadata.PackageNotFoundError:
        rpy2 = None
    findings = judge(versions | {"rpy2": rpy2})
    if not findings[0].problem and not findings[1].problem:
        started = _run([sys.executable, "-c", "import rpy2.robjects"])
        if started is None or started.returncode:
            reason = started.stderr.strip().splitlines()[-1:] if started else ["timed out"]
            problem = f"cannot start R ({' '.join(reason)})"
            remedy = _pip_replace(versions["R"])
            findings[1] = Finding("rpy2", rpy2, problem, remedy)
    return findings


def judge(versions: dict[str, str | None]) -> list[Finding]:
    """Findings from the versions of R, rpy2 and the R packages; None stands for an absent one."""
    r = versions["R"]
    rpy2 = versions["rpy2"]
    install_r = _INSTALL_R.get(sys.platform, "install R with your system's package manager")
    findings = [Finding("R", r) if r else Finding("R", None, "not found", install_r)]
    if rpy2 is None:
        remedy = _pip_install(r) if r else "install R first, then run hte-frontier doctor again"
        findings.append(Finding("rpy2", None, "not installed", remedy))
    elif r and _major_minor(r) < (4, 5) and _major_minor(rpy2) >= (3, 6):
        findings.append(Finding("rpy2", rpy2, f"needs R 4.5 or later, not {r}", _pip_replace(r)))
    else:
        findings.append(Finding("rpy2", rpy2))
    for name in R_PACKAGES:
        problem = package_problem(name, versions[name])
        remedy = install_command(name) if problem else ""
        findings.append(Finding(name, versions[name], problem, remedy))
    return findings


def package_problem(name: str, version: str | None) -> str:
    """What is wrong with this version of an R package, if anything."""
    if version is None:
        return "not installed in R"
    if name == "grf" and _major_minor(version) < LEAST_GRF:
        return "is before 2.4, so its results depend on the number of threads"
    return ""


def install_command(package: str) -> str:
    """The shell command that installs an R package from R's list of mirrors."""
    return f"Rscript -e \"chooseCRANmirror(ind = 1); install.packages('{package}')\""


def _pip(*words: str) -> str:
    if os.name == "nt":
        python = subprocess.list2cmdline([sys.executable])
    else:
        python = shlex.quote(sys.executable)
    return " ".join([python, "-m pip", *words])


def _pip_install(r_version: str | None, *flags: str) -> str:
    old = r_version is not None and _major_minor(r_version) < (4, 5)
    return _pip("install", *flags, '"rpy2==3.5.17"' if old else '"rpy2>=3.6"')


def _pip_replace(r_version: str | None) -> str:
    """rpy2 3.6 is three distributions, and the two that pip would leave shadow 3.5's modules."""
    removal = _pip("uninstall -y rpy2 rpy2-rinterface rpy2-robjects")
    return f"{removal} && {_pip_install(r_version, '--no-cache-dir')}"


def _major_minor(version: str) -> tuple[int, ...]:
    return tuple(int(part) for part in version.split(".")[:2])


def r_home() -> str | None:
    """Where rpy2 looks for R: R_HOME, then the R on the PATH, then Windows' registry."""
    home = os.environ.get("R_HOME")
    if home:
        return home
    program = shutil.which("R")
    done = _run([program, "RHOME"]) if program else None
    if done and not done.returncode and done.stdout.strip():
        return done.stdout.strip().splitlines()[-1]
    return _registered_home() if sys.platform == "win32" else None


def _registered_home() -> str | None:
    registry = import_module("winreg")
    for root in (registry.HKEY_CURRENT_USER, registry.HKEY_LOCAL_MACHINE):
        with contextlib.suppress(OSError), registry.OpenKey(root, r"Software\R-core\R") as key:
            return str(registry.QueryValueEx(key, "InstallPath")[0])
    return None


def _r_versions() -> dict[str, str | None]:
    home = r_home()
    rscript = shutil.which("Rscript", path=str(Path(home, "bin"))) if home else None
    done = _run([rscript, "-e", _VERSIONS, *R_PACKAGES]) if rscript else None
    names = ["R", *R_PACKAGES]
    found = done.stdout.split()[-len(names) :] if done and not done.returncode else []
    if len(found) != len(names):
        return dict.fromkeys(names)
    return {name: None if v == "-" else v for name, v in zip(names, found, strict=True)}


def _run(command: list[str]) -> subprocess.CompletedProcess[str] | None:
    try:
        return subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    except (OSError, subprocess.TimeoutExpired):
        return None
