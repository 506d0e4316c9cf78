"""A traced program, rewritten so that it can pause between the turns of its long loops.

A method only marks such a loop with `may_pause`, and stays a pure function. The program is cut into stages,
each of which is straight code, a marked loop, or both. What a later stage needs of an earlier one is *saved*
between calls. The same compiled code does the same arithmetic wherever it pauses.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Literal, jaxpr_as_fun, jaxprs_in_params

_MARK = "may_pause"
# The fewest turns that are worth repeating a loop's setup for.
_LEAST_TURNS = 4

_Kind = tuple[tuple[int, ...], Any]
_Shown = list[tuple[int, dict[str, int]]]


def may_pause(turns: int, repeats_setup: bool = False, **shown: Array) -> None:
    """Call this in the body of a `while_loop` that may turn about so many times. It computes nothing, and has
    no effect if the loop is inside a marked loop, a scan, a branch or a `jit`.

    repeats_setup: after a pause, run the code since the last marked loop again, instead of saving its
        results. That suits code that costs about one turn and leaves many large arrays.
    shown: one or more numbers of the loop's state, as the body was given them, that tell of its progress.
    """
    for label, value in shown.items():
        checkpoint_name(value, f"{_MARK} {turns} {repeats_setup:d} {label}")


class _Mark(NamedTuple):
    """`shown` has the loop's result for each label."""

    turns: int
    repeats_setup: bool
    shown: dict[str, Any]


def _mark(equation: Any) -> _Mark | None:
    if equation.primitive.name != "while":
        return None
    body, mark = equation.params["body_jaxpr"].jaxpr, None
    results = dict(zip(body.invars[equation.params["body_nconsts"] :], equation.outvars, strict=True))
    for own in body.eqns:
        if own.primitive.name == "name" and own.params["name"].startswith(_MARK):
            _, turns, repeats_setup, label = own.params["name"].split()
            mark = mark or _Mark(int(turns), repeats_setup == "1", {})
            mark.shown.update((label, results[name]) for name in _variables(own.invars) if name in results)
    return mark


def _entries(equation: Any) -> int:
    """The numbers that an equation computes, if each `while_loop` in it turns once."""
    if inner := [own for jaxpr in jaxprs_in_params(equation.params) for own in jaxpr.eqns]:
        return equation.params.get("length", 1) * sum(map(_entries, inner))
    return sum(math.prod(result.aval.shape) for result in equation.outvars)


def most_work(closed: Any) -> int:
    """The numbers that the marked loops of a traced program compute, if they turn as often as they may."""
    return sum(map(_loop_work, closed.jaxpr.eqns))


def _loop_work(equation: Any) -> int:
    if mark := _mark(equation):
        return mark.turns * _entries(equation)
    return most_work(equation.params["body_jaxpr"]) if equation.primitive.name == "while" else 0


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal)))


def _kinds(atoms: Sequence[Any]) -> list[_Kind]:
    return [(atom.aval.shape, atom.aval.dtype) for atom in atoms]


class _Loop:
    """A marked loop, or one around marked loops, whose body is then an `inner` program that pauses.

    It saves its state, and after that the inner program's place and what that saves.
    """

    def __init__(self, equation: Any) -> None:
        self.equation, mark, size = equation, _mark(equation), len(equation.outvars)
        self.repeats_setup = mark is not None and mark.repeats_setup
        self._inner, self.saved = None, _kinds(equation.outvars)
        if mark:
            self.shown = [(0, {label: equation.outvars.index(name) for label, name in mark.shown.items()})]
        else:
            self._inner = Resumable(equation.params["body_jaxpr"])
            self.saved += [((), np.dtype(np.int64)), *self._inner.outline.saved]
            self.shown = _shifted(self._inner.outline.shown, 0, size + 1)

    def turn(self, fixed: list[Array], saved: list[Array], turns: Array) -> tuple[list[Array], Array, Array]:
        """Returns what is saved, the turns that are left, and whether the loop is unfinished."""
        own, size = self.equation.params, len(self.equation.outvars)
        of_test, of_body = fixed[: own["cond_nconsts"]], fixed[own["cond_nconsts"] :]

        def test(saved: list[Array]) -> Array:
            return jaxpr_as_fun(own["cond_jaxpr"])(*of_test, *saved[:size])[0]

        def advance(carried: tuple[list[Array], Array, Array]) -> tuple[list[Array], Array, Array]:
            saved, turns, moves = carried
            state, rest = saved[:size], saved[size:]
            if self._inner is None:
                moved, turns = jaxpr_as_fun(own["body_jaxpr"])(*of_body, *state), turns - 1
            else:
                kept, place, turns = self._inner.step(rest[1:], of_body + state, rest[0], turns)
                end = self._inner.outline.end
                moved, rest, moves = kept[-size:], [place % end, *kept], moves & (place == end)
            # The state stays until an inner program ends. Under `vmap`, a member that is done stays too.
            if self._inner or moves.ndim:
                pairs = zip(moved, state, strict=True)
                moved = [jnp.where(lax.expand_dims(moves, range(moves.ndim, a.ndim)), a, b) for a, b in pairs]
            return moved + rest, turns, test(moved)

        first = (saved, turns, test(saved))
        saved, turns, going = lax.while_loop(lambda now: now[2].any() & (now[1] > 0), advance, first)
        return saved, turns, going.any()


class _Stage(NamedTuple):
    """Equations, and perhaps a loop after them. `kept` are those of their results that are saved."""

    straight: list[Any]
    kept: list[Any]
    loop: _Loop | None = None

    @property
    def saved(self) -> list[_Kind]:
        return _kinds(self.kept) + (self.loop.saved if self.loop else [])


def _stages(jaxpr: Any) -> list[_Stage]:
    """Found from the end, so that each stage knows what later ones need, and holds nothing else."""
    stages, needed, later = [_Stage([], list(jaxpr.outvars))], set(_variables(jaxpr.outvars)), set()
    for equation in reversed(jaxpr.eqns):
        if not needed.intersection(equation.outvars):
            continue
        if _loop_work(equation):
            stages.append(_Stage([], [], loop := _Loop(equation)))
            later = needed.copy()
            if not loop.repeats_setup:
                stages.append(_Stage([], []))
                later.update(_variables(equation.invars))
        else:
            stages[-1].straight.insert(0, equation)
            stages[-1].kept.extend(result for result in equation.outvars if result in later)
        needed.update(_variables(equation.invars))
    return stages[::-1]


class Outline(NamedTuple):
    """What the caller of a resumable program must know, as plain data.

    saved: the shape and type of each array that is saved. The last ones become the program's results.
    shown: for each loop, the first place at which it has begun, and where among the saved its numbers are.
    end: the last place. A place is twice the number of a stage, plus one if its loop has begun.
    """

    saved: list[_Kind]
    shown: _Shown
    end: int


def _shifted(shown: _Shown, place: int, offset: int) -> _Shown:
    return [(place, {label: offset + at for label, at in numbers.items()}) for _, numbers in shown]


class Resumable:
    """A closed jaxpr with marked loops."""

    def __init__(self, closed: Any) -> None:
        self._closed, self._stages = closed, _stages(closed.jaxpr)
        self.outline = saved, shown, _ = Outline([], [], 2 * len(self._stages))
        for index, stage in enumerate(self._stages):
            if stage.loop:
                shown += _shifted(stage.loop.shown, 2 * index + 1, len(saved) + len(stage.kept))
            saved += stage.saved

    def _evaluate(self, equations: list[Any], wanted: list[Any], known: dict[Any, Any]) -> list[Array]:
        made = {result for own in equations for result in own.outvars}
        read = _variables([*(atom for own in equations for atom in own.invars), *wanted])
        given = [name for name in read if name not in made]
        part = self._closed.jaxpr.replace(constvars=[], invars=given, outvars=wanted, eqns=equations)
        return jax.core.eval_jaxpr(part, [], *(known[name] for name in given))

    def _run(
        self, stage: _Stage, known: dict[Any, Any], old: list[Array], place: Array, turns: Array
    ) -> tuple[list[Array], Array, Array]:
        if stage.loop is None:
            return self._evaluate(stage.straight, stage.kept, known), place + 2, turns
        values = self._evaluate(stage.straight, stage.kept + stage.loop.equation.invars, known)
        size, end, begun = len(stage.kept), len(values) - len(stage.loop.equation.outvars), place % 2
        state = [jnp.where(begun, a, b) for a, b in zip(old[size:], values[end:], strict=False)]
        added = jnp.maximum(_LEAST_TURNS * stage.loop.repeats_setup - turns, 0)
        saved, left, going = stage.loop.turn(
            values[size:end], state + old[size + len(state) :], turns + added
        )
        return values[:size] + saved, place - begun + 2 - going, left - added

    def step(
        self, saved: list[Array], leaves: list[Array], place: Array, turns: Array
    ) -> tuple[list[Array], Array, Array]:
        """Go on from `place` for so many turns of the marked loops. At the start all is zero.

        Returns what is saved, the new place, and the turns that are left.
        """
        jaxpr, new = self._closed.jaxpr, list[Array]()
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*self._closed.consts, *leaves], strict=True))
        for index, stage in enumerate(self._stages):
            due = (place // 2 == index) & (stage.loop is None or turns > 0)
            run, old = functools.partial(self._run, stage, known), saved[len(new) :][: len(stage.saved)]
            values, place, turns = lax.cond(due, run, lambda *same: same, old, place, turns)
            # A weakly typed value would make the next call compile anew.
            new += [jnp.asarray(value, value.dtype) for value in values]
            if stage is not self._stages[-1]:
                names = stage.kept + (stage.loop.equation.outvars if stage.loop else [])
                known.update(zip(names, values, strict=False))
        return new, place, turns
