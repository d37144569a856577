"""For .ci/run: `lowest` prints pins at the declared floors, and `python` the newest Python."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path


def lowest() -> str:
    project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    wanted = project["dependencies"] + extras["dask"] + extras["files"]
    return "\n".join(line.partition(",")[0].replace(">=", "==") for line in wanted)


def python() -> str:
    folders = [Path(folder) for folder in os.get_exec_path()]
    if shutil.which("pyenv"):
        root = subprocess.check_output(["pyenv", "root"], text=True).strip()
        folders += Path(root).glob("versions/*/bin")
    paths = [path for folder in folders for path in folder.glob("python3*")]
    return str(max((p for p in paths if re.fullmatch(r"python3(\.\d+)?", p.name)), key=version))


def version(path: Path) -> list[int]:
    """Empty for a pre-release, and for a Python that cannot run or make an environment."""
    program = "import ensurepip, platform; print(platform.python_version())"
    try:
        found = subprocess.run([path, "-c", program], capture_output=True, text=True, check=True)
        return [int(part) for part in found.stdout.split(".")]
    except (OSError, ValueError, subprocess.CalledProcessError):
        return []


if __name__ == "__main__":
    print({"lowest": lowest, "python": python}[sys.argv[1]]())
