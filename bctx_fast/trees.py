"""Trees as users see them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from bctx_fast._engine.search import Context


@dataclass(frozen=True)
class Tree:
    """A context tree. A state is a string of symbols, most recent first; the root is ""."""

    states: list[str]
    depth: int
    log_posterior: float

    @property
    def posterior(self) -> float:
        return math.exp(self.log_posterior)

    def __hash__(self) -> int:
        return hash(tuple(self.states))

    def __repr__(self) -> str:
        return f"Tree(states={self.states}, posterior={self.posterior:.6g})"


def state_name(context: Context, m: int) -> str:
    return ("," if m > 10 else "").join(map(str, context))


def parse_state(state: Any, m: int) -> Context:
    if not isinstance(state, str):
        raise ValueError(f"A state is a string of symbols such as '01', not {state!r}.")
    parts = state.split(",") if state and (m > 10 or "," in state) else list(state)
    if not all(part.isdecimal() and int(part) < m for part in parts):
        raise ValueError(f"State {state!r} must be made of the symbols 0 to {m - 1}.")
    return tuple(map(int, parts))


def parse_tree(states: Tree | Iterable[str], m: int, depth: int) -> list[Context]:
    """The sorted leaves of a proper tree, or an error that says why it is not one."""
    states = states.states if isinstance(states, Tree) else states
    if isinstance(states, str) or not isinstance(states, Iterable):
        raise ValueError(f"Give a tree as a list of states, such as ['0', '1'], not {states!r}.")
    leaves = sorted(parse_state(state, m) for state in states)
    if not leaves:
        raise ValueError("A tree needs at least one state. The root alone is [''].")
    if len(set(leaves)) < len(leaves):
        raise ValueError("A state is repeated. List each once.")
    inner = {leaf[:length] for leaf in leaves for length in range(len(leaf))}
    for leaf in leaves:
        if len(leaf) > depth:
            raise ValueError(f"State {state_name(leaf, m)!r} is deeper than the model's depth, {depth}.")
        if leaf in inner:
            raise ValueError(f"Not a proper tree: {state_name(leaf, m)!r} starts another state. Drop one.")
    missing = {(*node, symbol) for node in inner for symbol in range(m)} - inner - set(leaves)
    if missing:
        raise ValueError(f"Not a proper tree: no state covers {state_name(min(missing), m)!r}. Add it.")
    return leaves
