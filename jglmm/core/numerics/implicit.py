"""Derivatives of the solution of an equation, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero


def implicit(
    residual: Callable[[Any, Any], Any], respond: Callable[[Any, Any, Any], Any]
) -> Callable[..., Any]:
    """Make `track(inputs, solution)`, which returns a solution found elsewhere and gives it derivatives.

    residual(inputs, solution) is zero at the solution. respond(inputs, solution, change) is linear in
    `change` and gives the move of the solution that cancels that change of the residual. The rule
    calls `track` itself, so it holds for derivatives of every order.
    """

    @jax.custom_jvp
    def track(inputs: Any, solution: Any) -> Any:
        return solution

    def rule(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
        inputs, solution = primals[0], track(*primals)
        leaves, tree = jax.tree.flatten(inputs)
        changes = {
            i: t for i, t in enumerate(jax.tree.leaves(tangents[0])) if not isinstance(t, SymbolicZero)
        }

        def moved(varied: dict[int, Any]) -> Any:
            return residual(
                jax.tree.unflatten(tree, [varied.get(i, leaf) for i, leaf in enumerate(leaves)]), solution
            )

        change = jax.jvp(moved, ({i: leaves[i] for i in changes},), (changes,))[1]
        return solution, respond(inputs, solution, change)

    track.defjvp(rule, symbolic_zeros=True)
    return lambda inputs, solution: track(inputs, jax.lax.stop_gradient(solution))
