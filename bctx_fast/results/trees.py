"""Trees as users see them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from bctx_fast.engine.search import Context, best_trees, locate, log_posterior
from bctx_fast.engine.trie import Trie
from bctx_fast.posterior.protocol import TreeView
from bctx_fast.results.units import Subject
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd

# With more symbols than there are digits, commas part the symbols of a state's name.
_DIGITS = 10


@dataclass(frozen=True)
class Tree:
    """A context tree.

    Attributes
    ----------
    states : list of str
        Its leaves, each a string of symbols with the most recent first. The root is "". In a forest, the symbols are
        the answers to the tree's questions, in order: 0 for no, and 1 for yes.
    depth : int
        The length of the longest state.
    log_posterior : float
        The log of `posterior`.
    """

    states: list[str]
    depth: int
    log_posterior: float

    @property
    def posterior(self) -> float:
        """The probability of this tree, given the data."""
        return math.exp(self.log_posterior)

    def __hash__(self) -> int:
        return hash(tuple(self.states))

    def __repr__(self) -> str:
        return f"Tree(states={self.states}, posterior={self.posterior:.6g})"


class Draw(NamedTuple):
    """A joint draw from the posterior.

    Attributes
    ----------
    tree : Tree
    params : DataFrame
        The parameters drawn for the tree: a row for each state.
    """

    tree: Tree
    params: "pd.DataFrame"


def state_name(context: Context, m: int) -> str:
    return ("," if m > _DIGITS else "").join(map(str, context))


def parse_state(state: object, m: int) -> Context:
    if not isinstance(state, str):
        raise InputError(f"A state is a string of symbols such as '01', not {state!r}.")
    has_commas = m > _DIGITS or "," in state
    parts = state.split(",") if state and has_commas else list(state)
    if not all(part.isdecimal() and int(part) < m for part in parts):
        raise InputError(f"State {state!r} must be made of the symbols 0 to {m - 1}.")
    return tuple(map(int, parts))


def parse_tree(states: Tree | Iterable[str], widths: Sequence[int]) -> list[Context]:
    """The sorted leaves of a proper tree, or an error that names its fault. `widths` counts each level's symbols."""
    m = max(widths, default=2)
    depth = len(widths)
    states = states.states if isinstance(states, Tree) else states
    if isinstance(states, str) or not isinstance(states, Iterable):
        raise InputError(f"Give a tree as a list of states, such as ['0', '1'], not {states!r}.")
    leaves = sorted(parse_state(state, m) for state in states)
    if not leaves:
        raise InputError("A tree needs at least one state. The root alone is [''].")
    if len(set(leaves)) < len(leaves):
        raise InputError("A state is repeated. List each once.")
    inner = {leaf[:length] for leaf in leaves for length in range(len(leaf))}
    for leaf in leaves:
        if len(leaf) > depth:
            raise InputError(f"State {state_name(leaf, m)!r} is deeper than the model's depth, {depth}.")
        if any(symbol >= width for symbol, width in zip(leaf, widths, strict=False)):
            raise InputError(f"State {state_name(leaf, m)!r} has a symbol that its level does not.")
        if leaf in inner:
            raise InputError(f"Not a proper tree: {state_name(leaf, m)!r} starts another state. Drop one.")
    missing = {(*node, symbol) for node in inner for symbol in range(widths[len(node)])} - inner - set(leaves)
    if missing:
        raise InputError(f"Not a proper tree: no state covers {state_name(min(missing), m)!r}. Add it.")
    return leaves


def leaves_of(trie: Trie, tree: Tree | Iterable[str] | None = None) -> list[Context]:
    """Those of a given tree, or of the MAP tree."""
    return next(best_trees(trie)) if tree is None else parse_tree(tree, trie.widths)


def tree_of(trie: Trie, leaves: list[Context]) -> Tree:
    states = sorted(state_name(leaf, trie.m) for leaf in leaves)
    return Tree(states, max(map(len, leaves)), log_posterior(trie, leaves))


def by_state(trie: Trie, leaves: list[Context], rows: list[dict[str, float]], subject: Subject) -> "pd.DataFrame":
    table = pd.DataFrame(rows, index=pd.Index([state_name(leaf, trie.m) for leaf in leaves], name="state"))
    table.columns = [subject.named(name) if isinstance(name, str) else name for name in table.columns]
    return table.sort_index() if trie.m > _DIGITS else table


def parameter_table(view: TreeView, leaves: list[Context], level: float, subject: Subject) -> "pd.DataFrame":
    """The table of `Fit.params`."""
    rows = []
    for leaf in leaves:
        node, seen = locate(view.trie, leaf)
        row: dict[str, float] = {"count": view.base.count(node)}
        for name, (value, lower, upper) in view.base.estimates(node, seen, level).items():
            row |= {name: value, f"{name}_lower": lower, f"{name}_upper": upper}
        rows.append(row)
    return by_state(view.trie, leaves, rows, subject)
