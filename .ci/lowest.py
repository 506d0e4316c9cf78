"""Prints each requirement of the package and of its tests, held to the lowest version that it admits."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
declared = [*project["dependencies"], *extras["plot"], *extras["test"]]
sys.stdout.writelines(f"{line.replace('>=', '==')}\n" for line in declared if not line.startswith("jglmm"))
