"""The lab's own small reading of unit and environment files, for the layouts that it writes."""

import re

PIECE = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|\\.|[^\s'"\\]"""
UNIT_FOLDERS = ("etc/systemd/system", "usr/local/lib/systemd/system")


def load_unit(root, name):
    """The [Service] lines that matter, as systemd keeps them until the next daemon-reload."""
    from pathlib import Path

    files = [path for folder in UNIT_FOLDERS if (path := Path(root, folder, f"{name}.service")).exists()][:1]
    if not files:
        return None
    unit = {"ExecStart": [], "Environment": [], "EnvironmentFile": []}
    for file in files + sorted(Path(root, UNIT_FOLDERS[0], f"{name}.service.d").glob("*.conf")):
        for line in file.read_text().replace("\\\n", " ").splitlines():
            key, _, value = line.strip().partition("=")
            if key in unit:
                value = re.sub("%(.)", lambda match: {"%": "%", "N": name}[match[1]], value)
                unit[key] = [*unit[key], value] if value else []
    return unit


def words(line):
    def unquoted(piece):
        return re.sub(r"\\(.)", r"\1", piece[0][1:-1] if piece[0][0] in "'\"" else piece[0])

    return [re.sub(PIECE, unquoted, word) for word in re.findall(f"(?:{PIECE})+", line)]


def read_environment(text):
    def unquoted(piece):
        return piece[1] if piece[1] is not None else re.sub(r"\\(.)", r"\1", piece[2] or piece[3] or "")

    pairs = re.findall(r"(?m)^(\w+)=(.*)$", text)
    return {name: re.sub(r"""'([^']*)'|"((?:\\.|[^"\\])*)"|(.+)""", unquoted, value) for name, value in pairs}


def command_of(root, unit):
    """(argv, environment). Environment files are read anew at each start."""
    environment = dict(word.split("=", 1) for line in unit["Environment"] for word in words(line))
    for name in unit["EnvironmentFile"]:
        try:
            with open(f"{root}/{name.lstrip('-')}") as file:
                environment.update(read_environment(file.read()))
        except FileNotFoundError:
            continue

    def expand(match):
        return environment.get(match[1], "") if match[1] else "$"

    return [re.sub(r"\$\$|\$\{(\w+)\}", expand, word) for word in words(unit["ExecStart"][-1])], environment
