"""The names that tables and plots show for terms, and which terms they show."""

import re
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

from daskpanel._errors import PanelError, listing

TIMES = " \N{MULTIPLICATION SIGN} "
Names = str | Sequence[str]
Parts = list[tuple[str, str | None]]

_ENCLOSED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"|\([^()]*\)")


def listed(items: Any) -> list[Any]:
    """One item stands for a list of one."""
    return [items] if isinstance(items, str) or not hasattr(items, "__iter__") else list(items)


def _squeezed(name: object) -> str:
    return "".join(str(name).split())


def masked(text: str) -> str:
    """Of the same length, with what stands in quotes or parentheses blanked out."""
    count = 1
    while count:
        text, count = _ENCLOSED.subn(lambda found: "_" * len(found[0]), text)
    return text


def split(text: str, separator: str) -> list[str]:
    """At each match of the separator that stands outside quotes and parentheses."""
    edges = [0, *(edge for found in re.finditer(separator, masked(text)) for edge in found.span()), len(text)]
    return [text[start:stop] for start, stop in zip(edges[::2], edges[1::2], strict=True)]


class Labels:
    """`abouts` are the results' attributes. Their `categories` tell where a level's name ends, whatever it holds."""

    def __init__(self, given: Mapping[Any, Any] | None, abouts: Iterable[Mapping[str, Any]] = ()) -> None:
        self._exact = {str(name): str(label) for name, label in (given or {}).items()}
        self._loose = {_squeezed(name): label for name, label in self._exact.items()}
        self._levels: dict[str, set[str]] = {}
        for about in abouts:
            for name, levels in (about.get("categories") or {}).items():
                self._levels.setdefault(name, set()).update(levels)

    def given(self, name: str) -> str | None:
        return self._exact.get(name, self._loose.get(_squeezed(name)))

    def name(self, name: str, default: str | None = None) -> str:
        label = self.given(name)
        return (name if default is None else default) if label is None else label

    def parts(self, term: str) -> Parts:
        """The variables of an interaction, each with its level if it is a dummy."""
        found: Parts = []
        while term:
            head = split(term, ":")[0]
            rest = term[len(head) :]
            if not rest.startswith("::"):
                found.append((head, None))
                term = rest[1:]
                continue
            rest = rest[2:]
            known = [each for each in self._levels.get(head, ()) if f"{rest}:".startswith(f"{each}:")]
            level = max(known, key=len, default=rest.split(":")[0])
            found.append((head, level))
            term = rest[len(level) + 1 :]
        return found

    def term(self, term: str) -> str:
        """A term's own label, or else one made from those of its variables."""
        return self.name(term, "Intercept" if term == "intercept" else self.product(self.parts(term)))

    def product(self, parts: Parts) -> str:
        return TIMES.join(
            self.name(name)
            if level is None
            else self.name(f"{name}::{level}", f"{self.name(name)} = {level}")
            for name, level in parts
        )

    def group(self, name: str) -> str:
        """Of an effect or a cluster, such as "style^month"."""
        return self.name(name, TIMES.join(self.name(part.strip()) for part in split(name, r"\^")))

    def chosen(
        self, terms: Sequence[str], keep: Names | None, drop: Names, order: Names, others: Sequence[str] = ()
    ) -> list[str]:
        """The terms to show, in order, and then the `others` that are not dropped."""
        dropped = set(self._matches("drop", drop, [*terms, *others]))
        kept = sorted(terms, key="intercept".__eq__) if keep is None else self._matches("keep", keep, terms)
        first = [term for term in self._matches("order", order, terms) if term in kept]
        if not (shown := [term for term in dict.fromkeys([*first, *kept]) if term not in dropped]):
            raise PanelError("keep and drop leave no term to show")
        return shown + [name for name in others if name not in dropped]

    def _matches(self, option: str, patterns: Names, terms: Sequence[str]) -> list[str]:
        found = []
        for pattern in map(str, listed(patterns)):
            if not (matched := self._matching(_squeezed(pattern), terms)):
                raise PanelError(f"{option} names {pattern[:200]!r}, but the terms are {listing(terms, 20)}")
            found += matched
        return found

    def _matching(self, wanted: str, terms: Sequence[str]) -> list[str]:
        """By name or label; else all the dummies of a variable; else with * for any text."""
        return (
            [term for term in terms if wanted in (_squeezed(term), _squeezed(self.term(term)))]
            or [term for term in terms if wanted == _squeezed(":".join(name for name, _ in self.parts(term)))]
            or [term for term in terms if "*" in wanted and _like(_squeezed(term), wanted)]
        )


def _like(text: str, pattern: str) -> bool:
    return fnmatchcase(text, re.sub(r"[\[?]", r"[\g<0>]", pattern))
