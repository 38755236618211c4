"""What arm.py and windows.py share. Each builds for another system, and tests in its emulator.

They need Debian 12 on x86-64, and keep what they fetch and build in a folder under build/.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TEST_TOOLS = ["pytest", "hypothesis", "pandas", "threadpoolctl", "tqdm"]
TEST_SETTINGS = {
    "GTRS_EMULATED": "1",  # the tests that compile C then skip
    "OPENBLAS_NUM_THREADS": "1",  # its threads would spin for most of the time
    "GTRS_DIFFERENTIAL_COUNT": os.environ.get("GTRS_DIFFERENTIAL_COUNT", "200"),
}


def run(*command: str | Path, cwd: Path = ROOT, **variables: str) -> None:
    subprocess.run(command, cwd=cwd, env=os.environ | variables, check=True)


def require(*packages: str) -> None:
    """Install the Debian packages that are missing, or say how to."""
    query = ["dpkg-query", "--show", "--showformat=${db:Status-Status}"]
    missing = [
        package
        for package in packages
        if subprocess.run([*query, package], capture_output=True).stdout != b"installed"
    ]
    if missing and os.geteuid() != 0:
        sys.exit(f"First run: sudo apt-get install {' '.join(missing)}")
    if missing:
        run("apt-get", "-qq", "update")
        run("apt-get", "-qq", "install", "--no-install-recommends", *missing)


def private_apt(folder: Path, kind: str, architecture: str) -> list[str]:
    """An apt-get command that leaves the system's lists and packages alone.

    It uses the system's Debian mirror. `kind` is "deb" for packages, or "deb-src" for sources.
    """
    fields = "$(REPO_URI) $(RELEASE)"
    release = "Origin: Debian", "Codename: bookworm", "Component: main"
    query = ["apt-get", "indextargets", "--format", fields, *release]
    if not subprocess.check_output(query):
        run("apt-get", "-qq", "update")
    mirrors = sorted(set(subprocess.check_output(query, text=True).splitlines()))
    for name in ("lists/partial", "archives/partial"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    (folder / "status").touch()
    (folder / "sources.list").write_text("".join(f"{kind} {mirror} main\n" for mirror in mirrors))
    options = {
        "APT::Architecture": architecture,
        "APT::Architectures": architecture,
        "Dir::Cache": folder,
        "Dir::State": folder,
        "Dir::State::status": folder / "status",
        "Dir::Etc::SourceList": folder / "sources.list",
        "Dir::Etc::SourceParts": "-",
    }
    command = ["apt-get", "-qq", *(f"-o{name}={value}" for name, value in options.items())]
    run(*command, "update")
    return command


def install_wheels(folder: Path, platforms: list[str], *requirements: str) -> None:
    """For the other system's Python 3.11.

    Name the folder site-packages, or Hypothesis takes its modules for ours and parses them all.
    """
    shutil.rmtree(folder, ignore_errors=True)
    options = ["-q", "--no-compile", "--only-binary=:all:", "--python-version=3.11"]
    options += [f"--platform={platform}" for platform in platforms]
    run(sys.executable, "-m", "pip", "install", *options, "--target", folder, *requirements)


def build(folder: Path, *options: str, suffix: str, platform: str, **variables: str) -> None:
    """Run setup.py, which compiles what has changed. The package ends up in folder/lib."""
    for file in (folder / "lib").rglob("*.*"):
        source = ROOT / str(file.relative_to(folder / "lib")).replace(suffix, ".pyx")
        if file.is_file() and not (file.name.endswith(suffix) and source.exists()):
            file.unlink()  # so that a module which has been removed is not found here
    places = ["--build-base", str(folder), "--build-lib", str(folder / "lib")]
    steps = ["build", *places, "build_ext", f"--plat-name={platform}", *options]
    run(sys.executable, "setup.py", "-q", *steps, SETUPTOOLS_EXT_SUFFIX=suffix, **variables)


def pytest_arguments() -> list[str]:
    """Python's. With -P it does not look for gtrs_ext in the checkout."""
    return ["-P", "-m", "pytest", "-q", "-p", "no:cacheprovider", *sys.argv[1:]]
