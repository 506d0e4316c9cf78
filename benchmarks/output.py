"""Markdown tables on standard output, progress on standard error, and raw results as JSON."""

import json
import sys
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from benchmarks.measure import Measurement


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    rule = ["---", *["---:"] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, rule, *rows))


def figure(value: float) -> str:
    """Three significant digits, with no exponent on large values."""
    return f"{value:.0f}" if value >= 99.95 else f"{value:#.3g}"


def memory(measurement: Measurement) -> str:
    return f"{measurement.peak_bytes / 1e6:,.0f}" if measurement.peak_bytes else ""


def progress(label: str, measurement: Measurement) -> None:
    calls = " ".join(map(figure, measurement.seconds))
    print(f"{label}: {measurement.status} {calls} {measurement.message}".rstrip(), file=sys.stderr)


def save(path: Path | None, **results: object) -> None:
    if path is not None:
        path.write_text(json.dumps(results, default=asdict, indent=2) + "\n")
