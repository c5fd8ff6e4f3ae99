"""What the site adds to Sphinx: mathematics that needs no script, and links from names to the reference."""

import re
from functools import cache
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx
from sphinx.util import logging

from docs.builder.reference import public

_NAME = re.compile(r"(?:dp\.)?([\w.]+)(?:\(\))?")
# Also the names of arguments, columns or commands, so these link only after `dp.`.
_AMBIGUOUS = {"append", "moments", "save"}


def setup(app: Sphinx) -> dict[str, Any]:
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
    app.add_lexer("output", TextLexer)
    app.connect("doctree-resolved", _link_names)
    return {"parallel_read_safe": True}


def _mathml(writer: Any, node: nodes.Element) -> None:
    block = isinstance(node, nodes.math_block)
    latex = node.astext().replace("{aligned}", "{align*}")
    markup = convert(latex, display="block" if block else "inline")
    if unknown := re.findall(r"\\[a-zA-Z]+", markup):
        logging.getLogger(__name__).warning("cannot typeset %s", unknown[0], location=node)
    writer.body.append(f'<div class="equation">{markup}</div>' if block else markup)
    raise nodes.SkipNode


@cache
def _pages() -> dict[str, str]:
    names = [name for name, member in public().items() if callable(member)]
    return {name.rpartition(".")[2]: name for name in names} | {name: name for name in names}


def _link_names(app: Sphinx, tree: nodes.document, page: str) -> None:
    for literal in list(tree.findall(nodes.literal)):
        found = _NAME.fullmatch(literal.astext())
        if not found or found[1] not in _pages() or found[0].removesuffix("()") in _AMBIGUOUS:
            continue
        target = f"reference/{_pages()[found[1]]}"
        if target != page and not isinstance(literal.parent, nodes.reference | nodes.title | nodes.inline):
            link = nodes.reference(refuri=app.builder.get_relative_uri(page, target), internal=True)
            literal.replace_self(link)
            link.append(literal)
