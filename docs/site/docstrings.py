"""The package's docstrings as Markdown.

A docstring is Markdown already, but for two things. A line such as `seed: text` or `max_iter, tol: text`
describes arguments, fields or columns, and goes on in indented lines. A paragraph that begins with `>>>` is
an example, and may stand under `Examples:`.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

ENTRY = re.compile(r"(\w+(?:, \w+)*):(?: (.*))?")
CHOICE = re.compile(r'"[\w ]+"(?:(?:,| or| and) "[\w ]+")*:')
HEADING = re.compile(r"^Examples?:?\n(?:-+\n)?", re.MULTILINE)
PAGE = re.compile(r"docs/[\w/]+\.md")
CODE_OR_STRING = re.compile(r'(`[^`]*`)|("[^"`]*")')


class Entry(NamedTuple):
    names: list[str]
    lines: list[str]


class Example(NamedTuple):
    code: str


def parse(docstring: str, known: Collection[str] = ()) -> list[str | Entry | Example]:
    """The paragraphs, entries and examples. Only `known` names begin an entry in the middle of prose."""
    parts: list[str | Entry | Example] = []
    for paragraph in re.split(r"\n\s*\n", HEADING.sub("\n", docstring)):
        lines = paragraph.strip("\n").splitlines()
        for at, line in enumerate(lines):
            last = parts[-1] if at else None
            if line.lstrip().startswith(">>>"):
                indent = line.index(">>>")
                parts.append(Example("\n".join(one[indent:] for one in lines[at:])))
                break
            found = ENTRY.fullmatch(line)
            names = found[1].split(", ") if found else []
            if found and begins_entry(names, last, known):
                parts.append(Entry(names, [found[2] or ""]))
            elif isinstance(last, Entry) and line.startswith(" "):
                last.lines.append(line.strip())
            elif isinstance(last, str):
                parts[-1] = f"{last}\n{line}"
            else:
                parts.append(line.strip())
    return parts


def begins_entry(names: list[str], last: str | Entry | Example | None, known: Collection[str]) -> bool:
    if isinstance(last, str):
        return last.endswith(":") or (last.endswith(".") and set(names) <= set(known))
    return all(name in known or not name[0].isupper() for name in names)


def prose(text: str) -> str:
    """A quoted string is a value to type, so it is shown as code. The path of a page becomes a link."""
    text = PAGE.sub(r"[](/\g<0>)", text)
    return CODE_OR_STRING.sub(lambda found: found[1] or f"`{found[2]}`", text)


def description(entry: Entry) -> str:
    """An entry's text, in which lines such as `"qq": text` make a list."""
    return prose("".join(f"\n- {one}" if CHOICE.match(one) else f" {one}" for one in entry.lines).strip())


def markdown(parts: list[str | Entry | Example]) -> str:
    """Entries make a definition list, and the examples get a heading."""
    blocks = []
    first_example = next((part for part in parts if isinstance(part, Example)), None)
    for part in parts:
        if isinstance(part, Entry):
            term = ", ".join(f"**{name}**" for name in part.names)
            blocks.append(f"{term}\n: " + description(part).replace("\n", "\n  "))
        elif isinstance(part, Example):
            heading = "```{rubric} Example\n```\n" if part is first_example else ""
            blocks.append(f"{heading}```pycon\n{part.code}\n```")
        else:
            blocks.append(prose(part))
    return "\n\n".join(blocks)
