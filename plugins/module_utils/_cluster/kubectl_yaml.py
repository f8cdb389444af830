"""YAML as kubectl reads it. PyYAML alone makes 750 of `12:30`, refuses a second document, and expands any alias."""

from __future__ import annotations

import re
import typing as t

from .._errors import InputError

_TAG = "tag:yaml.org,2002:"
_MOST_FROM_ALIASES = 1 << 24
_NODE_COST = 100


def load_yaml(text: str, name: str) -> object:
    """The first document. A scalar is a number only where `str` gives it back as it was typed."""
    text = text.rstrip("\x1a")
    try:
        import yaml
    except ImportError:
        raise InputError(f"This Python has no PyYAML to read {name} with", "Install PyYAML.") from None

    # The C loader would overflow its stack on deep nesting, where this one raises an error.
    class Loader(yaml.SafeLoader):
        yaml_implicit_resolvers = {  # noqa: RUF012
            first: [(tag, pattern) for tag, pattern in resolvers if tag.endswith(("null", "bool", "merge"))]
            for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
        }

    for kind, pattern in (("int", r"0|-?[1-9][0-9]{0,17}"), ("float", r"-?(0|[1-9][0-9]{0,8})\.[0-9]{0,3}[1-9]")):
        Loader.add_implicit_resolver(_TAG + kind, re.compile(f"(?:{pattern})$"), None)
    # Go takes tabs between words, and PyYAML takes them only within quotes.
    for spelling in (text, "\n".join(line.rstrip() for line in text.split("\n")), text.replace("\t", " ")):
        try:
            loader = Loader(spelling)
            node = loader.get_node() if loader.check_node() else None
            if node and _room_after(node, _MOST_FROM_ALIASES + _NODE_COST * len(text) // 8) < 0:
                raise InputError(f"In {name}, the aliases stand for too much text", "Write the values out.")
            return node and loader.construct_document(node)
        except (yaml.YAMLError, RecursionError, ValueError, LookupError, AttributeError) as error:
            mark = getattr(error, "problem_mark", None)  # The library's own message would quote secrets.
            if "\t" not in spelling:
                break
    raise InputError(f"In {name}, line {mark.line + 1 if mark else 1} is not valid YAML", "Correct it.")


def _room_after(node: t.Any, room: int) -> int:
    """Counts a node once for each alias that leads to it."""
    inner = node if isinstance(node, tuple) else node.value
    if isinstance(inner, str):
        return room - _NODE_COST - len(inner)
    for each in inner:
        room = _room_after(each, room) if room >= 0 else room
    return room - _NODE_COST
