"""Split a formula into its fixed part and its random terms."""

from __future__ import annotations

from dataclasses import dataclass, replace

from capmark.formula.errors import Spot, nearest
from capmark.formula.parser import Node
from capmark.formula.vocabulary import ANIMAL

ACROSS_CLUSTERS = ("ar1", "toep", "spatial")
_OPTIONS = {"sd": ("hom", "het"), "corr": ("id", "cs", "un", *ACROSS_CLUSTERS), "distance": ()}
_RANDOM = ("/", "|", "||", "random", ANIMAL)
_REPEATED = (
    "capmark cannot integrate an effect for each animal and occasion. The nearest that it can is "
    "ind+random(t)."
)


@dataclass(frozen=True)
class RandomTerm:
    """One effect for each column of `effects`, in each cluster."""

    spot: Spot
    name: str
    effects: Node
    cluster: tuple[str, ...]  # the keys of the variables whose values make a cluster
    sd: str = "hom"
    corr: str = "cs"
    distance: str | None = None
    single: bool = False  # written as a product, so `effects` must be one column


@dataclass(frozen=True)
class Formula:
    """A parsed formula. With `origin`, it may go without an intercept."""

    spot: Spot
    fixed: Node
    random: tuple[RandomTerm, ...]
    origin: bool


def _is_random(node: Node) -> bool:
    return any(part.kind in _RANDOM for part in node.walk())


def _addends(node: Node) -> list[Node]:
    """The terms of a sum, out of any brackets that hold a random one."""
    if node.kind != "+":
        return [node]
    return [t for arg in node.args for t in (_addends(arg) if _is_random(arg) else [arg])]


def _factors(node: Node) -> list[Node]:
    return [f for arg in node.args for f in _factors(arg)] if node.kind == "." else [node]


def _times(spot: Spot, factors: list[Node]) -> Node:
    return Node(".", spot, (Node("1", spot), *factors))


def _says_zero(node: Node) -> bool:
    return any(n.kind == "0" or (n.kind == "-" and n.args[0].kind == "1") for n in node.walk())


def _cluster(node: Node) -> tuple[str, ...]:
    keys = []
    for factor in _factors(node):
        as_factor = factor.kind == "transform" and factor.value.is_bare_factor
        if factor.kind not in (ANIMAL, "variable") and not as_factor:
            raise factor.spot.error(
                "a cluster is a variable, or a product of variables such as sex.pair. To limit "
                "the effect to some cells, put them left of a slash: a(1)/family, t(2:5)/t."
            )
        keys += [ANIMAL] if factor.kind == ANIMAL else factor.variables
    if ANIMAL in keys and {"t", "a", "Time", "Age"} & set(keys):
        raise node.spot.error(_REPEATED)
    return tuple(dict.fromkeys(keys))


def _within(node: Node, effects: Node, clusters: list[Node]) -> list[RandomTerm]:
    """The terms of ``effects/inner/outer``."""
    spot, terms = node.spot, []
    keys = [_cluster(cluster) for cluster in clusters]
    for k, cluster in enumerate(clusters):
        name = cluster.spot.text if k or _is_random(effects) else spot.text
        nested = tuple(dict.fromkeys(key for outer in keys[k:] for key in outer))
        terms.append(RandomTerm(spot, name, effects if k == 0 else Node("1", spot), nested))
    if not _is_random(effects):
        if ANIMAL in keys[0] and any(
            n.kind == "variable" and n.value in ("t", "a") for n in _factors(effects)
        ):
            raise spot.error(_REPEATED)
        return terms
    inner = _terms(effects)
    outer = [replace(term, effects=inner[0].effects, single=inner[0].single) for term in terms]
    return inner + outer


def _with_options(node: Node, terms: list[RandomTerm]) -> list[RandomTerm]:
    options = {}
    for key, (value, spot) in node.value.items():
        if "pedigree" in (key, value) or key in ("kinship", "relationship"):
            raise spot.error("capmark has no pedigree effects. The nearest is random(family).")
        if key not in _OPTIONS:
            raise spot.error(f"random() has no option {key!r}. {nearest(key, _OPTIONS)}")
        if _OPTIONS[key] and value not in _OPTIONS[key]:
            raise spot.error(f"{key} cannot be {value!r}. Choose from {', '.join(_OPTIONS[key])}.")
        options[key] = value
    if ("distance" in options) != (options.get("corr") == "spatial"):
        raise node.spot.error('corr="spatial" and distance= go together. Give both, or neither.')
    if terms[0].single and (options.get("sd") == "het" or options.get("corr") in ("cs", "un")):
        raise node.spot.error(
            "this term has one effect in each cluster, so it has one SD and nothing to correlate. "
            "For several, put a factor left of a slash: random(sex/pair, ...)."
        )
    if len(terms) > 1 and terms[0].cluster == (ANIMAL,):
        if options.get("sd") == "het" or options.get("corr", "cs") not in ("cs", "id"):
            raise node.spot.error(
                "the animals of a cluster are exchangeable, so they have one SD and one "
                'correlation. Tell them apart by a factor: random(sex/pair, sd="het").'
            )
        return terms[:1] if options.get("corr") == "id" else terms
    return [replace(terms[0], **options), *terms[1:]]


def _terms(node: Node) -> list[RandomTerm]:
    spot = node.spot
    if node.kind == ANIMAL:
        return [RandomTerm(spot, ANIMAL, Node("1", spot), (ANIMAL,))]
    if node.kind == "+" and len(node.args) == 1:
        return _terms(node.args[0])
    if node.kind == "/":
        return _within(node, node.args[0], list(node.args[1:]))
    if node.kind in ("|", "||") and len(node.args) == 2 and not _is_random(node.args[0]):
        effects, right = node.args
        if not _says_zero(effects):
            effects = Node("+", effects.spot, (effects, Node("1", spot)))
        corr = "un" if node.kind == "|" else "id"
        levels = right.args if right.kind == "/" else (right,)  # lme4 nests from the outside in
        return [
            RandomTerm(
                spot,
                f"{node.args[0].spot.text}{node.kind}{level.spot.text}",
                effects,
                tuple(dict.fromkeys(key for outer in levels[: k + 1] for key in _cluster(outer))),
                "het",
                corr,
            )
            for k, level in enumerate(levels)
        ]
    if node.kind == "random":
        [inner] = node.args
        if inner.kind in ("/", "|", "||"):
            return _with_options(node, _terms(inner))
        cells = [factor for factor in _factors(inner) if factor.kind == "levels"]
        rest = [factor for factor in _factors(inner) if factor.kind != "levels"]
        cluster = _cluster(Node(".", inner.spot, tuple(rest)) if rest else inner)
        term = RandomTerm(spot, inner.spot.text, _times(spot, cells), cluster, single=True)
        return _with_options(node, [term])
    random = [factor for factor in _factors(node) if _is_random(factor)]
    if node.kind != "." or len(random) > 1:
        raise spot.error("a random effect cannot stand here. Add it as a term of its own.")
    rest = [factor for factor in _factors(node) if not _is_random(factor)]
    terms = _terms(random[0])
    if ANIMAL in terms[0].cluster and any(
        f.kind == "variable" and f.value in ("t", "a") for f in rest
    ):
        raise spot.error(_REPEATED)
    prefix = ".".join(factor.spot.text for factor in rest)
    return [
        replace(t, name=f"{prefix}.{t.name}", effects=_times(spot, [*rest, t.effects]), single=True)
        for t in terms
    ]


def split(node: Node) -> Formula:
    """Take the random terms out of a parsed formula."""
    addends = _addends(node)
    fixed = Node("+", node.spot, tuple(term for term in addends if not _is_random(term)))
    random = tuple(term for part in addends if _is_random(part) for term in _terms(part))
    origin = _says_zero(fixed) or any(part.kind in ("*x", "xind") for part in fixed.walk())
    return Formula(Spot.whole(node.spot.origin, node.spot.source), fixed, random, origin)
