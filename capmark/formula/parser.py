"""Parse a phrase, with formulaic's parser and E-SURGE's operators, into a tree of known names."""

from __future__ import annotations

import re
from collections.abc import Iterator, MutableMapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from formulaic.parser.types import ASTNode, FormulaParser, Operator, OperatorResolver, Token

from capmark.formula import transforms
from capmark.formula.errors import FormulaError, Spot
from capmark.formula.levels import pick
from capmark.formula.tokens import (
    MAX_DEPTH,
    QUOTED,
    PhraseToken,
    check_brackets,
    tokenize,
)
from capmark.formula.vocabulary import AGES, ANIMAL, Vocabulary

MAX_LENGTH = 50_000
_PRECEDENCE = {"|": 1, "||": 1, "+": 2, "-": 2, "&": 3, "*": 4, "/": 5, ".": 6, "*x": 7}
_OPTION = re.compile(rf"{QUOTED}|,\s*(\w+)\s*=(?!=)|[][()]")


@dataclass(frozen=True)
class Node:
    """An operator with its operands, or a leaf.

    The leaves are "variable" (value: its key), "ages" (how many classes), "transform", "x" (which
    vectors), "1", "0", "nothing", "firste", "nexte", "others" and "ind". The operators are those of
    the language, with "-" standing for one dropped term of a sum, "levels" for a level list, "xind"
    and "random" (value: its options).
    """

    kind: str
    spot: Spot
    args: tuple[Node, ...] = ()
    value: Any = field(default=None, compare=False)

    def walk(self) -> Iterator[Node]:
        yield self
        for arg in self.args:
            yield from arg.walk()

    @property
    def variables(self) -> list[str]:
        """The keys of the variables that it uses, in order."""
        keys: list[str] = []
        for node in self.walk():
            if node.kind in ("variable", "transform"):
                keys += [node.value] if node.kind == "variable" else node.value.variables.values()
            elif node.kind in ("ages", "firste", "nexte"):
                keys.append("a")
        return list(dict.fromkeys(keys))


class _Operators(OperatorResolver):
    @property
    def operators(self) -> list[Operator]:
        return [
            Operator(symbol, arity=2, precedence=precedence, associativity="left")
            for symbol, precedence in _PRECEDENCE.items()
        ]


class _PhraseParser(FormulaParser):
    def get_tokens_from_formula(
        self, formula: str, *, context: MutableMapping[str, Any]
    ) -> list[PhraseToken]:
        return context["tokens"]


_PARSER = _PhraseParser(_Operators())


class _Reader:
    """Turns formulaic's tree into nodes, expanding shortcuts."""

    def __init__(self, vocabulary: Vocabulary) -> None:
        self.vocabulary, self.n_tokens = vocabulary, 0
        self.expanding: list[str] = []

    def phrase(self, origin: str, text: str) -> Node:
        if not isinstance(text, str):
            raise FormulaError(f"In {origin}: a formula is text, such as 'i', not {text!r}.")
        spot = Spot.whole(origin, text)
        if len(text) > MAX_LENGTH:
            raise spot.error(f"it is over {MAX_LENGTH:,} characters long. Use ranges: t(1_30).")
        check_brackets(spot)
        tilde = re.match(r"\s*~", text)
        return self.stretch(spot.at(tilde.end() if tilde else 0, len(text)), 0)

    def stretch(self, spot: Spot, depth: int) -> Node:
        tokens = tokenize(spot, self.vocabulary, self.n_tokens)
        self.n_tokens += len(tokens)
        return self.node(_PARSER.get_ast(spot.text, context={"tokens": tokens}), depth)

    def node(self, tree: Any, depth: int) -> Node:
        if not isinstance(tree, ASTNode):
            return self.leaf(tree, depth)
        kind = "+" if tree.operator.symbol == "-" else tree.operator.symbol
        args = []
        # A chain of one operator becomes one node, so that a long sum is not a deep tree.
        while isinstance(tree, ASTNode) and tree.operator.symbol.replace("-", "+") == kind:
            symbol, (tree, right) = tree.operator.symbol, tree.args
            arg = self.vectors(right) if kind == "*x" else self.node(right, depth + 1)
            args.append(Node("-", arg.spot, (arg,)) if symbol == "-" else arg)
        args.append(self.node(tree, depth + 1))
        return Node(kind, args[0].spot.at(args[-1].spot.start, args[0].spot.stop), (*args[::-1],))

    def vectors(self, token: PhraseToken) -> Node:
        if not len(self.vocabulary.x):
            raise token.spot.error("the model has no vectors for x(k). Pass them as x=[[...]].")
        labels = [str(k + 1) for k in range(len(self.vocabulary.x))]
        return Node("x", token.spot, value=self.numbered(token, labels))

    @staticmethod
    def numbered(token: PhraseToken, labels: Sequence[str]) -> list[int]:
        if not token.inside:
            return list(range(len(labels)))
        groups = pick(token.inside, labels, token.token)
        if any(len(group) > 1 for group in groups):
            raise token.spot.error("covariates cannot be pooled. Separate them with a comma.")
        return [group[0] for group in groups]

    def leaf(self, token: PhraseToken, depth: int) -> Node:
        spot, name, vocabulary = token.spot, token.token, self.vocabulary
        if depth > 2 * MAX_DEPTH:
            raise spot.error("brackets and shortcuts nest too deep. Remove some.")
        if token.kind is Token.Kind.VALUE:
            if name not in ("", "0", "1"):
                raise spot.error("the only numbers in a formula are 1 and 0. For levels: t(2).")
            return Node(name or "nothing", spot)
        if token.inside and not token.quoted:
            if name == "random":
                return self.random(spot, token.inside, depth)
            if name not in vocabulary.names and transforms.is_function(name, vocabulary):
                return Node("transform", spot, value=transforms.read(spot, vocabulary))
        kind, key = vocabulary.resolve(
            name, spot.at(spot.start, spot.start + len(name)), token.quoted
        )
        if kind == "keyword" and key == "xind":
            if not vocabulary.individual:
                raise spot.error("the data have no individual covariate. Read the file's columns.")
            keys = [vocabulary.individual[k] for k in self.numbered(token, vocabulary.individual)]
            return Node("xind", spot, tuple(Node("variable", spot, value=key) for key in keys))
        if kind == "shortcut":
            node = self.shortcut(name, spot, depth)
        else:
            node = (
                self.keyword(key, spot) if kind == "keyword" else Node("variable", spot, value=key)
            )
        if token.inside and node.kind in ("1", "others", ANIMAL, "firste", "nexte"):
            raise spot.error(f"{name} has no levels. Remove the list.")
        return Node("levels", spot, (node,), token.inside) if token.inside else node

    def keyword(self, key: str, spot: Spot) -> Node:
        if key in ("firste", "nexte") and not self.vocabulary.counts_occasions:
            raise spot.error(f"{key} is for events and capture. Here write a(1) and a(2:).")
        if AGES.fullmatch(key):
            return Node("ages", spot, value=int(key[1:]))
        if key in ("i", "firste", "nexte", "others", ANIMAL):
            return Node("1" if key == "i" else key, spot)
        return Node("variable", spot, value=key)

    def shortcut(self, name: str, spot: Spot, depth: int) -> Node:
        if name in self.expanding or len(self.expanding) >= 10:
            raise spot.error(
                f"the shortcut {name!r} uses itself, or too many others. Write it out."
            )
        self.expanding.append(name)
        inner = self.phrase(f"the shortcut {name!r}", self.vocabulary.shortcuts[name])
        self.expanding.pop()
        if _height(inner) + depth > 2 * MAX_DEPTH:
            raise spot.error("brackets and shortcuts nest too deep. Remove some.")
        return replace(inner, kind="+", spot=spot, args=(inner,), value=None)

    def random(self, spot: Spot, inside: Spot, depth: int) -> Node:
        level, starts = 0, []
        for match in _OPTION.finditer(spot.source, inside.start, inside.stop):
            level += (match[0] in ("(", "[")) - (match[0] in (")", "]"))
            if match[1] and not level:
                starts.append(match)
        stops = [*(match.start() for match in starts), inside.stop]
        options = {
            match[1]: (
                spot.source[match.end() : stop].strip(" \"'`"),
                spot.at(match.start(1), stop),
            )
            for match, stop in zip(starts, stops[1:], strict=True)
        }
        if len(options) < len(starts):
            raise spot.error("an option is given twice. Keep one.")
        return Node(
            "random", spot, (self.stretch(spot.at(inside.start, stops[0]), depth + 1),), options
        )


def _height(node: Node) -> int:
    return 1 + max(map(_height, node.args), default=0)


def parse(text: str, origin: str, vocabulary: Vocabulary) -> Node:
    """Parse a phrase. `origin` names it in errors, as in "the survival formula"."""
    return _Reader(vocabulary).phrase(origin, text)
