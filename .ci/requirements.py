"""Prints the requirements of the package and of its tests; with `lowest`, each held to its lower bound."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
declared = [*project["dependencies"], *extras["plot"], *extras["test"]]
relation = "==" if sys.argv[1:] == ["lowest"] else ">="
sys.stdout.writelines(f"{one.replace('>=', relation)}\n" for one in declared if not one.startswith("jglmm"))
