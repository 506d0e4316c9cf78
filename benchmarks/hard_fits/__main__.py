"""Fit the awkward problems with each installed package, and print the tables of docs/reference/hard_fits.md.

Answers are kept in a folder, and a run goes on where the last one stopped. Delete a package's file to
have it fit again. The limit on CPU time needs Linux.
"""

import argparse
import sys
from pathlib import Path

import pandas as pd

from benchmarks.hard_fits.runner import run
from benchmarks.hard_fits.studies import STUDIES
from benchmarks.hard_fits.verdicts import TOLERANCE, verdicts
from benchmarks.machine import ROOT
from benchmarks.output import table
from benchmarks.packages import version


def _counts(own: pd.DataFrame) -> dict[str, int]:
    count = own["verdict"].value_counts()
    return {
        "problems": len(own),
        "refused": count.get("refused", 0),
        "crashes": count.get("crash", 0),
        "hangs": count.get("hang", 0),
        "flagged": count.get("flagged", 0),
        "of these, at the best": ((own["verdict"] == "flagged") & (own["gap"] <= TOLERANCE)).sum(),
        "short": count.get("short", 0),
        "of these, by over 0.1": ((own["verdict"] == "short") & (own["gap"] > 0.1)).sum(),
        "not judged": count.get("unjudged", 0),
    }


def totals(found: pd.DataFrame) -> str:
    columns = {package: _counts(own) for package, own in found.groupby("package", sort=False)}
    rows = [[name, *(f"{n:,}" for n in row)] for name, row in pd.DataFrame(columns).iterrows()]
    return table(["", *columns], rows)


def by_family(found: pd.DataFrame) -> str:
    def cell(own: pd.DataFrame) -> str:
        count = _counts(own)
        short = count["short"] if own["comparable"].all() else "–"
        return f"{count['crashes'] + count['hangs']} / {count['flagged']} / {short}" if len(own) else ""

    packages = list(found["package"].unique())
    rows = [
        [
            f"{family}, {link}",
            str(own["number"].nunique()),
            *(cell(own[own["package"] == p]) for p in packages),
        ]
        for (family, link), own in found.groupby(["family", "link"])
    ]
    return table(["family, link", "problems", *packages], rows)


def common(found: pd.DataFrame) -> pd.DataFrame:
    """The problems that every package accepts, and fits by the same likelihood."""
    fitted = found[found["comparable"] & (found["verdict"] != "refused")]
    return fitted[fitted.groupby("number")["package"].transform("size") == found["package"].nunique()]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.hard_fits", description=__doc__)
    add = parser.add_argument
    add("--set", choices=STUDIES, default="classic", help="families: zeros, ratings, Tweedie and the like")
    add("--packages", nargs="*", help="which to run; by default all of the set's")
    add("--problems", type=int, help="how many; by default the whole set")
    add("--first", type=int, default=0, help="the first problem's number; beyond the set they are fresh ones")
    add("--folder", type=Path, default=ROOT / ".cache" / "hard_fits")
    options = parser.parse_args()
    study = STUDIES[options.set]
    packages = study.packages if options.packages is None else options.packages
    if not set(packages) <= set(study.packages):
        parser.error(f"the packages of this set are: {', '.join(study.packages)}")
    numbers = range(options.first, options.first + (options.problems or len(study.kinds)))
    if options.set != "classic":
        options.folder /= options.set
    options.folder.mkdir(parents=True, exist_ok=True)
    for package in packages:
        installed = version(package)
        print(f"{package} {installed or 'is not installed'}", file=sys.stderr)
        if installed:
            run(options.folder, package, numbers, study)
    found = verdicts(options.folder, numbers, study)
    if found.empty:
        sys.exit(f"There are no answers in {options.folder}.")
    print(f"The problems that each supports\n\n{totals(found)}\n")
    if len(shared := common(found)):
        print(f"The problems in common\n\n{totals(shared)}\n")
    print(f"Crashes and hangs / flagged / short\n\n{by_family(found)}\n")
    ours = found[found["package"] == "jglmm"]
    for verdict in ("crash", "hang", "flagged", "short", "unjudged"):
        print(f"jglmm, {verdict}: {ours.loc[ours['verdict'] == verdict, 'number'].tolist()}")


if __name__ == "__main__":
    main()
