"""A traced program, rewritten so that it can pause between the turns of its long loops.

A method only marks such a loop with `may_pause`, and stays a pure function. The program is cut into stages:
each is the straight code up to a marked loop, and that loop. What a later stage needs of an earlier one is
*saved* between calls. The same compiled code does the same arithmetic wherever it pauses.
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


def may_pause(turns: int, **shown: Array) -> None:
    """Call this in the body of a `while_loop` that may turn about so many times. It computes nothing.

    `shown` are one or more numbers of the loop's state, as the body was given them, which tell of its
    progress. The mark has no effect inside another loop, a branch or a `jit`.
    """
    for label, value in shown.items():
        checkpoint_name(value, f"{_MARK} {turns} {label}")


def _marks(equation: Any) -> list[tuple[int, str, Any]]:
    """For each mark of a loop: the turns, the label, and the loop's result that is shown."""
    if equation.primitive.name != "while":
        return []
    body = equation.params["body_jaxpr"].jaxpr
    results = dict(zip(body.invars[equation.params["body_nconsts"] :], equation.outvars, strict=True))
    named = [(own.params["name"].split(), own.invars[0]) for own in body.eqns if own.primitive.name == "name"]
    return [(int(words[1]), words[2], results.get(value)) for words, value in named if words[0] == _MARK]


def _entries(equation: Any) -> int:
    """The numbers that an equation computes, if each `while_loop` in it turns once."""
    inner = [own for jaxpr in jaxprs_in_params(equation.params) for own in jaxpr.eqns]
    if inner:
        return equation.params.get("length", 1) * sum(map(_entries, inner))
    return sum(math.prod(result.aval.shape) for result in equation.outvars)


def most_work(closed: Any) -> int:
    """The numbers that the marked loops of a traced program compute, if they turn as often as they may."""
    return sum(marks[0][0] * _entries(own) for own in closed.jaxpr.eqns if (marks := _marks(own)))


def _is_literal(atom: Any) -> bool:
    return isinstance(atom, Literal)


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return list(dict.fromkeys(atom for atom in atoms if not _is_literal(atom)))


class _Stage(NamedTuple):
    """`straight` are equations, which `loop` follows unless the stage is the last. They give the `targets`
    the values of the `sources`: those that are needed later, and the loop's first state."""

    straight: list[Any]
    loop: Any
    sources: list[Any]
    targets: list[Any]


def _split_loop(loop: Any, operands: list[Any]) -> tuple[list[Any], ...]:
    """What the test reads, what the body reads, and the first state."""
    middle, end = loop.params["cond_nconsts"], loop.params["cond_nconsts"] + loop.params["body_nconsts"]
    return operands[:middle], operands[middle:end], operands[end:]


def _stages(jaxpr: Any) -> list[_Stage]:
    cuts = [at for at, own in enumerate(jaxpr.eqns) if _marks(own)]
    stages, needed = [], set(_variables(jaxpr.outvars))
    for start, end in reversed(list(zip([-1, *cuts], [*cuts, None], strict=True))):
        loop = None if end is None else jaxpr.eqns[end]
        of_test, of_body, first = _split_loop(loop, loop.invars) if loop else ([], [], [])
        needed.update(_variables([*of_test, *of_body]))
        between = jaxpr.eqns[start + 1 : end]
        kept = [result for own in between for result in own.outvars if result in needed]
        needed.update(_variables(first))
        straight = []
        for own in reversed(between):
            if needed.intersection(own.outvars):
                straight.append(own)
                needed.update(_variables(own.invars))
        stages.append(_Stage(straight[::-1], loop, kept + first, kept + (loop.outvars if loop else [])))
    return stages[::-1]


class Resumable:
    """A closed jaxpr with marked loops. `place` is twice the number of the stage at which it has paused,
    plus one if that stage's loop has begun; it is 0 at the start and `end` when all is done."""

    def __init__(self, closed: Any) -> None:
        self._closed, self._stages = closed, _stages(closed.jaxpr)
        self._saved = [target for stage in self._stages for target in stage.targets]
        self.end = 2 * len(self._stages) - 1

    def blank(self) -> list[np.ndarray]:
        """What to give as saved at the start."""
        return [np.zeros(own.aval.shape, own.aval.dtype) for own in self._saved]

    def _known(self, leaves: Sequence[Any], saved: Sequence[Any]) -> dict[Any, Any]:
        jaxpr = self._closed.jaxpr
        names, values = (
            [*jaxpr.constvars, *jaxpr.invars, *self._saved],
            [*self._closed.consts, *leaves, *saved],
        )
        return dict(zip(names, values, strict=True))

    def _straight(self, stage: _Stage, known: dict[Any, Any]) -> list[Array]:
        made = {result for own in stage.straight for result in own.outvars}
        read = _variables([*(atom for own in stage.straight for atom in own.invars), *stage.sources])
        given = [name for name in read if name not in made]
        part = self._closed.jaxpr.replace(
            constvars=[], invars=given, outvars=stage.sources, eqns=stage.straight
        )
        return jax.core.eval_jaxpr(part, [], *_read(known, given))

    def step(
        self, saved: list[Array], leaves: list[Array], place: Array, turns: Array
    ) -> tuple[list[Array], Array, Array]:
        """Go on from `place` for at most so many turns of the loops.

        Returns what is saved, the new place, and the turns that are left.
        """
        known = self._known(leaves, saved)
        for index, stage in enumerate(self._stages):
            due, old = place == 2 * index, _read(known, stage.targets)
            new = lax.cond(due, functools.partial(self._straight, stage, known), old.copy)
            known.update(zip(stage.targets, new, strict=True))
            place += due
            if stage.loop is not None:
                due = place == 2 * index + 1
                state, count, going = _turn(stage.loop, known, due * turns)
                known.update(zip(stage.loop.outvars, state, strict=True))
                place, turns = place + (due & ~going), turns - count
        # A weakly typed value would make the next call compile anew.
        return [jnp.asarray(own, own.dtype) for own in _read(known, self._saved)], place, turns

    def shown(self, saved: Sequence[Array], place: int) -> list[dict[str, Any]]:
        """The numbers that each loop shows, as far as the loops have begun."""
        values = dict(zip(self._saved, saved, strict=True))
        return [
            {label: np.array(values[result]) for _, label, result in _marks(stage.loop) if result in values}
            for stage in self._stages[:-1][: (place + 1) // 2]
        ]

    def results(self, saved: Sequence[Array], leaves: Sequence[Any]) -> list[Any]:
        """The program's results, at the end."""
        return _read(self._known(leaves, saved), self._closed.jaxpr.outvars)


def _read(known: dict[Any, Any], atoms: Sequence[Any]) -> list[Any]:
    return [np.asarray(a.val, a.aval.dtype) if _is_literal(a) else known[a] for a in atoms]


def _turn(loop: Any, known: dict[Any, Any], most: Array) -> tuple[list[Array], Array, Array]:
    """Turn a loop at most so often. Returns its state, the turns made, and whether it is unfinished."""
    of_test, of_body = (_read(known, atoms) for atoms in _split_loop(loop, loop.invars)[:2])
    test, body = (jaxpr_as_fun(loop.params[name]) for name in ("cond_jaxpr", "body_jaxpr"))

    def advance(carried: tuple[list[Array], Array, Array]) -> tuple[list[Array], Array, Array]:
        state, count, going = carried
        moved = body(*of_body, *state)
        if going.ndim:
            # Under `vmap`, a member that has ended stays as it is.
            pairs = zip(moved, state, strict=True)
            moved = [jnp.where(lax.expand_dims(going, range(going.ndim, a.ndim)), a, b) for a, b in pairs]
        return moved, count + 1, test(*of_test, *moved)[0]

    state = _read(known, loop.outvars)
    first = (state, jnp.zeros((), int), test(*of_test, *state)[0])
    state, count, going = lax.while_loop(lambda own: own[2].any() & (own[1] < most), advance, first)
    return state, count, going.any()
