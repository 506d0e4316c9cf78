"""Looks a failed call up in the tables of foreign words."""

import difflib
import inspect
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from jglmm.dialects.words import FUNCTIONS, KEYWORDS, MEMBERS, VALUES
from jglmm.errors import InputError, UnknownOptionError

_CHOICES = ("family", "link", "method", "ddf", "adjust", "kind", "scale", "name", "criterion", "penalty")


def _folded(word: str) -> str:
    return re.sub(r"[._]", "", word).casefold()


def _applies(needed: str, accepted: Collection[str]) -> bool:
    return not needed or needed in accepted or f"{needed}s" in accepted


def _keyword_advice(keyword: str, accepted: Collection[str]) -> str:
    ours, folded = {_folded(name): name for name in accepted}, _folded(keyword)
    if folded in ours:
        return f"Write {ours[folded]}=."
    rows = [row for row in KEYWORDS if folded in _folded(row[0]).split()]
    for _, needed, advice in rows:
        if _applies(needed, accepted):
            return advice or f"Write {needed}=."
    if not rows and (nearest := difflib.get_close_matches(folded[:100], ours, n=1, cutoff=0.75)):
        return f"Did you mean {ours[nearest[0]]!r}?"
    lacking = "It has nothing of that kind. " * bool(rows)
    return lacking + (f"It takes: {', '.join(accepted)}." if accepted else "It takes no arguments.")


def unknown_option(function: str, keyword: str, accepted: Collection[str]) -> UnknownOptionError:
    """The error for a keyword that is not among those accepted."""
    return UnknownOptionError(f"{function} has no option {keyword!r}. {_keyword_advice(keyword, accepted)}")


def _texts(value: Any) -> Iterator[str]:
    """An option's words: each response may have its own, and statsmodels' families and links are objects."""
    if isinstance(value, Mapping):
        value = list(value.values())
    for each in value[:100] if isinstance(value, list | tuple) else [value]:
        kind = each if isinstance(each, type) else type(each)
        if isinstance(each, str):
            yield each
        elif kind.__module__.startswith("statsmodels."):
            yield kind.__name__


def _value_advice(message: str, option: str, text: str, accepted: Collection[str]) -> str | None:
    if not text or text.partition("(")[0] not in message:
        return None
    for pattern, needed, advice in VALUES.get(option, ()):
        if re.fullmatch(pattern, text, re.IGNORECASE) and _applies(needed, accepted):
            return advice
    plain, rest = re.sub(r"[-. ]", "_", text.casefold()), message.replace(repr(text), "")
    if option in _CHOICES and plain != text and plain in re.findall(r"\w+", rest):
        return f"Write {option}={plain!r}."
    return None


def improved(
    error: Exception, function: str, signature: inspect.Signature, arguments: Any, options: Mapping[str, Any]
) -> Exception:
    """A better error for an unknown keyword; otherwise the same one, with advice on a foreign value added."""
    parameters = list(signature.parameters.values())
    # A method's first parameter is the result itself.
    is_method = "." in function
    accepted = [p.name for p in parameters[is_method:] if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        # Such a function passes `fit`'s options on, and has checked their names itself.
        accepted += ["reml", *options]
    if unknown := [keyword for keyword in options if keyword not in accepted]:
        return unknown_option(f"{function}()", unknown[0], accepted)
    if isinstance(error, InputError):
        message = str(error)
        for option, value in {**dict(zip(signature.parameters, arguments, strict=False)), **options}.items():
            for text in _texts(value):
                if (advice := _value_advice(message, option, text, accepted)) and advice not in str(error):
                    error.args = (f"{error} {advice}",)
    return error


def member_advice(name: str, result: Any) -> str | None:
    """Our name for a member that R or statsmodels has, if this kind of result has it."""
    for foreign, ours in MEMBERS.items():
        if name in foreign.split() and hasattr(type(result), ours.partition("(")[0]):
            return f"Use .{ours}."
    return None


def function_advice(name: str) -> str | None:
    """What stands for a function of R or statsmodels."""
    for foreign, advice in FUNCTIONS.items():
        if name in foreign.split():
            return advice
    members = [ours for foreign, ours in MEMBERS.items() if name in foreign.split()]
    return f"Use fit.{members[0]}." if members else None
