"""What any script or unit seems to do, at a glance. It picks files to search and words to use, and never an edit."""

from __future__ import annotations

import fnmatch
import os
import re
import typing as t

_ASSIGNS = re.compile(r"""\b([A-Za-z_]\w*)=["']?([/$][^\s"';]{0,200})""")
_VARIABLE = re.compile(r"\$\{(\w+)(?::?[-=]([^{}]{0,200}))?\}|\$(\w+)")
_OWN_FOLDER = re.compile(r"\$\(dirname [^()]{1,40}\)")
_PATH = re.compile(r"(?<![\w./])(?<!:(?=//))/[\w.@+/-]{2,300}")
_COPIERS = ("cp", "install", "mv", "rsync", "ln")
_KEEPS = re.compile(r"-[a-zA-Z]*n[a-zA-Z]*|--no-clobber|--ignore-existing|--update=none")
_TESTS_A_FILE = re.compile(
    r"(! )?(?:test |\[\[? )(! )?-[efsx] (/\S+?)(?: \]\]?)? ?(&&|\|\||;? then)(?=(.{0,300}))", re.S
)
_LEAVES = re.compile(r"[\s{]*(?:(?:echo|printf|log\w*) [^;\n]*[;\n]\s*)*(?:exit|return|else)\b")
_ONLY_ONCE = re.compile(r"(?:command -v|which|is-active[^\n]{0,20}) (?:k3s|rke2)|cloud-init-per,? (?:once|instance)")
_CONDITION = re.compile(r"(?m)^(?:Condition|Assert)(?:Path|File|Directory)\w*=(!?)(/(?!run/|tmp/)\S+)")
_FIRST_BOOT = re.compile(r"(?m)^(?:ConditionFirstBoot=(?:yes|true|1)|ConditionKernelCommandLine=[^!]|ExecCondition=.)")
_INSTALLS = re.compile(r"get\.k3s\.io|INSTALL_K3S_|\bk3sup (?:install|join)")
_SETS_UP = re.compile(r"(?m)^ExecStart=.{0,200}(?:install|setup|bootstrap)")


class ScriptScan:
    """A job: a command, and the scripts that it runs."""

    def __init__(self, variables: t.Mapping[str, str]) -> None:
        self._variables = dict(variables)
        self._text = ""
        self.written: list[str] = []  # Patterns.
        self.copied: list[str] = []

    def add(self, path: str, text: str) -> list[str]:
        """Take in one more of its files. Returns the paths that this one names."""
        text = re.sub(r"(?m)^[ \t]*#.*", "", text).replace("\\\n", " ")
        lines = _OWN_FOLDER.sub(lambda __: os.path.dirname(path), text).splitlines()
        text = re.sub(r"[ \t]+", " ", re.sub(r"""["']""", "", "\n".join(map(self._expanded, lines))))
        self._text += re.sub(r"\s?\bthen\s+", " then ", text) + "\n"
        for command in re.split(r"[;&|\n]", text):
            self._note_writes(command)
        return list(dict.fromkeys(map(os.path.normpath, _PATH.findall(text))))

    def writes(self, path: str) -> bool:
        return any(fnmatch.fnmatchcase(path, pattern) for pattern in self.written)

    def names(self, path: str) -> bool:
        return path in self._text

    @property
    def installs_k3s(self) -> bool:
        """The install script writes the token that it is given."""
        return bool(_INSTALLS.search(self._text) or ("K3S_TOKEN=" in self._text and _SETS_UP.search(self._text)))

    def is_spent(self, exists: t.Callable[[str], bool]) -> bool:
        """Whether it checks for something that an earlier run has left, and so does nothing now."""
        if _ONLY_ONCE.search(self._text) or _FIRST_BOOT.search(self._text):
            return True
        if any(exists(path) == bool(negated) for negated, path in _CONDITION.findall(self._text)):
            return True
        for before, within, path, operator, then in _TESTS_A_FILE.findall(self._text):
            if_absent = bool(before or within) != (operator == "||")
            leaves = bool(_LEAVES.match(then))
            lasts = not path.startswith(("/run/", "/tmp/"))
            # `[ -f seed ] || exit` and `[ -f seed ] && cp` go on because the file is there.
            if lasts and if_absent != leaves and path not in self.copied and exists(path):
                return True
        return False

    def _expanded(self, line: str) -> str:
        line = _VARIABLE.sub(lambda match: self._variables.get(match[1] or match[3]) or match[2] or "", line)
        self._variables.update(_ASSIGNS.findall(line))
        return line

    def _note_writes(self, command: str) -> None:
        self.written += re.findall(r"> ?(/\S+)", command)
        words = re.sub(r"\d?>>? ?\S*", "", command).replace("=-", "= ").replace(",", " ").strip("[] ").split()
        names = [os.path.basename(word.rpartition("=")[2]).lstrip("[") for word in words]
        at = next((at for at, name in enumerate(names) if name in (*_COPIERS, "tee", "sed", "yq")), None)
        if at is None:
            return
        program, options = names[at], [word for word in words[at + 1 :] if word.startswith("-")]
        paths = [word for word in words[at + 1 :] if word.startswith("/")]
        if program == "tee" or (program in ("sed", "yq") and any(each.startswith("-i") for each in options)):
            self.written += paths[-1:]
        elif program in _COPIERS and paths and (program == "ln" or not any(map(_KEEPS.fullmatch, options))):
            *sources, target = paths
            self.copied += sources
            inside = [name if name not in ("", ".") else "*" for name in map(os.path.basename, sources)]
            self.written += [target, *(os.path.join(target, name) for name in inside)]
