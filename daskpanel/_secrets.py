"""Taking passwords and tokens out of text."""

import re
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import unquote

# All before a URL's "@" goes, since a token may stand for the user. In these schemes it names a place.
_PLACES = "".join(f"(?<!{scheme}://)" for scheme in ("abfs", "abfss", "github"))
_USER = re.compile(rf"(?<=://){_PLACES}(?:[^\s/]*|[^\s/:@]+:(?!\d*/)[^\s@]*)@")
# A glob's "?" is followed by no "=".
_QUERY = re.compile(r"\?[\w%.&-]+=(?:[^\s'\"]*[^\s'\":;,.)])?")
_SHORTEST_SECRET = 4


def redacted(text: str) -> str:
    """The text, with each URL's user, password and query left out."""
    return _QUERY.sub("", _USER.sub("", text))


def redacted_values(value: Any) -> Any:
    """The same for all text within lists and dictionaries."""
    if isinstance(value, Mapping):
        return {key: redacted_values(each) for key, each in value.items()}
    if isinstance(value, list):
        return [redacted_values(each) for each in value]
    return redacted(value) if isinstance(value, str) else value


def masked(text: str, url: str, options: Any) -> str:
    """Another library's message, which may repeat any part of the URL or of the options that it was given."""
    parts = [found for pattern in (_USER, _QUERY) for found in pattern.findall(url)]
    words = [word for part in parts for word in (part[:-1], *re.split(r"[?&][^=]*=|[:@]", part))]
    text = redacted(text)
    for secret in sorted({*words, *map(unquote, words), *_texts(options)}, key=len, reverse=True):
        if len(secret) >= _SHORTEST_SECRET:
            text = text.replace(secret, "***")
    return text


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(each)
    elif isinstance(value, str | bytes):
        yield value if isinstance(value, str) else value.decode(errors="replace")
