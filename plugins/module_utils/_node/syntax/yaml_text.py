"""YAML and JSON as Go reads them, with the place of every scalar, so that one can be replaced and nothing else."""

from __future__ import annotations

import functools
import json
import re
import typing as t

from ..._errors import NodeError
from .go_scalars import as_go_prints
from .text_with_origin import Char, Edit, Source, Value

if t.TYPE_CHECKING:
    import yaml

_PROPERTIES = re.compile(r"(?:[&!]\S*\s+)*")
_PLAIN_EVERYWHERE = re.compile(r"[A-Za-z](?:[A-Za-z0-9_.+=/@:-]*[A-Za-z0-9])?")
_UNTAGGED = "k3stoken:untagged"


class Scalar(Value):
    def __init__(self, source: Source, node: yaml.ScalarNode, *, in_flow: bool) -> None:
        self._source = source
        self._style = node.style
        self._in_flow = in_flow
        self._end = node.end_mark.index
        self._start = t.cast("t.Match[str]", _PROPERTIES.match(source.text, node.start_mark.index, self._end)).end()
        super().__init__([], Char("", source, self._start, self._end))
        typed = node.style is None and not node.tag.endswith(":str")
        self.text = (as_go_prints(node.value) if typed else node.value).strip()
        self.is_certain = node.tag == _UNTAGGED or node.tag.endswith(":str")

    def edits(self, kept: int, ending: str) -> list[Edit]:
        text, raw = self.text[:kept] + ending, self._source.text[self._start : self._end]
        if self._style in ("|", ">"):
            header = raw.index("\n") if "\n" in raw else len(raw)
            body = self._start + len(raw) - len(raw[header:].lstrip())
            return [Edit(self._source, body, self._start + len(raw.rstrip()), text)]
        if self._style == "'":
            written = "'" + text.replace("'", "''") + "'"
        elif (
            self._style is None
            and not self._in_flow
            and _PLAIN_EVERYWHERE.fullmatch(text)
            and as_go_prints(text) == text
        ):
            written = text
        else:
            written = json.dumps(text, ensure_ascii=False)
        return [Edit(self._source, self._start, self._end, written)]


def top_level(source: Source) -> list[tuple[t.Any, t.Any, bool]]:
    """The first document's keys and values, duplicates included, and whether it is written in braces."""
    loader_class, library = _loader()
    try:
        loader = loader_class(source.text)
        root = loader.get_node() if loader.check_node() else None
    except library.YAMLError as error:
        # The library's own message quotes the line, and with it perhaps the token.
        mark = getattr(error, "problem_mark", None)
        problem = "this is not valid YAML" if mark else "this is not UTF-8, or holds a control character"
        raise source.error(mark.index if mark else getattr(error, "position", 0), problem) from None
    except (RecursionError, ValueError, OverflowError):
        raise source.error(0, "this is not valid YAML") from None
    if root is None or (root.id == "scalar" and root.style is None and not as_go_prints(root.value)):
        return []
    if root.id != "mapping":
        raise source.error(root.start_mark.index, "the file is not a mapping of settings")
    return [(key, value, bool(root.flow_style)) for key, value in root.value]


@functools.cache
def _loader() -> tuple[t.Any, t.Any]:
    try:
        import yaml
    except ImportError:
        raise NodeError("This Python has no PyYAML to read k3s's configuration with", "Install PyYAML.") from None

    class Loader(yaml.BaseLoader):
        DEFAULT_SCALAR_TAG = _UNTAGGED  # type: ignore[misc]

        def scan_to_next_token(self) -> None:
            """Go takes a tab for a space wherever it is not indentation, as in JSON."""
            super().scan_to_next_token()
            while self.peek() == "\t" and (self.flow_level or not self.allow_simple_key):
                self.forward()
                super().scan_to_next_token()

    return Loader, yaml
