"""The pages of the API reference: one for each function or class of `jglmm`, and one for each submodule."""

import inspect
from collections.abc import Iterable
from typing import Any

from docs.site import public
from docs.site.docstrings import Entry, description, markdown, parse, prose

# Each level of nesting needs a longer fence than those inside it.
OUTER, INNER = ":" * 5, ":" * 4


def first_paragraph(value: Any) -> str:
    return prose((inspect.getdoc(value) or "").partition("\n\n")[0].replace("\n", " "))


def fields(kind: Any) -> dict[str, str]:
    """What a class's docstring says of each of its fields."""
    names = [name for name, value in public.members(kind).items() if value is public.FIELD]
    entries = (part for part in parse(inspect.getdoc(kind) or "", names) if isinstance(part, Entry))
    described = {name: description(entry) for entry in entries for name in entry.names}
    return {name: described.get(name, "") for name in names}


def text(value: Any, signature: inspect.Signature | None) -> str:
    """The docstring, without the fields of a class, which are listed among its members."""
    own = set(fields(value))
    parts = parse(inspect.getdoc(value) or "", {*own, *(signature.parameters if signature else ())})
    return markdown([part for part in parts if not (isinstance(part, Entry) and set(part.names) <= own)])


def directive(fence: str, role: str, name: str, signature: inspect.Signature | None, body: str) -> str:
    return f"{fence}{{py:{role}}} {name}{'' if signature is None else signature}\n\n{body}\n{fence}"


def member(kind: type, name: str, value: Any) -> str:
    if value is public.FIELD:
        return directive(INNER, "attribute", name, None, fields(kind)[name])
    signature = public.signature(value, member=True)
    role = "attribute" if signature is None else "classmethod" if inspect.ismethod(value) else "method"
    return directive(INNER, role, name, signature, text(value, signature))


def entry(name: str, value: Any) -> str:
    """A function, or a class with its attributes and then its methods."""
    module, _, short = name.rpartition(".")
    signature = public.signature(value)
    role = "class" if inspect.isclass(value) else "function"
    members = sorted(public.members(value).items(), key=lambda pair: inspect.isroutine(pair[1]))
    body = "\n\n".join([text(value, signature), *(member(value, *pair) for pair in members)])
    place = f"```{{py:currentmodule}} {module or None}\n```"
    return f"{place}\n\n{directive(OUTER, role, short, signature, body)}"


def page(title: str, *blocks: str) -> str:
    return "\n\n".join([f"# {title}", *blocks]) + "\n"


def toctree(names: Iterable[str], caption: str = "") -> str:
    options = ":hidden:" + (f"\n:caption: {caption}" if caption else "")
    return "\n".join(["```{toctree}", options, "", *names, "```"])


def pages() -> dict[str, str]:
    """Each page's text by its path. Those without a folder are the top level."""
    values = public.top_level()
    groups: dict[str, dict[str, Any]] = {"functions": {}, "classes": {}, "errors": {}}
    for name, value in values.items():
        if name.count(".") < 2:
            is_class = inspect.isclass(value)
            group = "functions" if not is_class else "errors" if issubclass(value, Exception) else "classes"
            groups[group][name] = value
    found = {}
    for group in ("functions", "classes"):
        shorts = dict(sorted((name.rpartition(".")[2], name) for name in groups[group]))
        listing = [f"{{py:obj}}`{name}`\n: {first_paragraph(values[name])}" for name in shorts.values()]
        found[group] = page(group.title(), *listing, toctree(f"{group}/{short}" for short in shorts))
        for short, name in shorts.items():
            found[f"{group}/{short}"] = page(short, entry(name, values[name]))
    found["errors"] = page("Errors and warnings", *(entry(*pair) for pair in groups["errors"].items()))
    for module in public.MODULES[1:]:
        entries = (entry(*pair) for pair in public.exported(module).items())
        label = f"```{{py:module}} {module.__name__}\n```"
        found[module.__name__.rpartition(".")[2]] = page(module.__name__, label, text(module, None), *entries)
    return found
