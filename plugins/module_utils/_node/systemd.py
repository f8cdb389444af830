"""Find and read systemd services from their files alone."""

from __future__ import annotations

import contextlib
import fnmatch
import functools
import os
import re
import socket
import typing as t

from .._errors import NodeError
from .files_and_commands import Machine
from .service_command import Candidate, Hook, Launch, Service, User
from .syntax.env_file import NAME, Assignment, parse_env_file
from .syntax.systemd_unit import Setting, expand_specifiers, expand_variables, parse_section, split_words
from .syntax.text_with_origin import Source, Text, plain

_SYSTEM_PATH = (
    "/etc/systemd/system.control",
    "/run/systemd/system.control",
    "/run/systemd/transient",
    "/run/systemd/generator.early",
    "/etc/systemd/system",
    "/etc/systemd/system.attached",
    "/run/systemd/system",
    "/run/systemd/system.attached",
    "/run/systemd/generator",
    "/usr/local/lib/systemd/system",
    "/usr/lib/systemd/system",
    "/lib/systemd/system",
    "/run/systemd/generator.late",
)
_USER_PATH = (
    "~/.config/systemd/user",
    "/etc/xdg/systemd/user",
    "/etc/systemd/user",
    "/run/systemd/user",
    "~/.local/share/systemd/user",
    "/usr/local/lib/systemd/user",
    "/usr/lib/systemd/user",
)
_MENTION = re.compile(rb"k3s|rke2")
_HOOKS = ("ExecCondition", "ExecStartPre", "ExecStartPost", "ExecStop", "ExecStopPost")
_OTHER_FILE_TREE = ("RootDirectory", "RootImage")


def system_candidates(machine: Machine) -> list[Candidate]:
    return _Units(machine, None).candidates()


def user_candidates(machine: Machine) -> list[Candidate]:
    return [candidate for user in _users_of_k3s(machine) for candidate in _Units(machine, user).candidates()]


def _users_of_k3s(machine: Machine) -> t.Iterator[User]:
    rows = [line.split(":") for line in (machine.read("/etc/passwd") or b"").decode(errors="replace").splitlines()]
    names = {f"/home/{name}": name for name in machine.listdir("/home")}
    names.update({row[5]: row[0] for row in reversed(rows) if len(row) > 5})
    for home, name in names.items():
        with contextlib.suppress(NodeError):  # Other people's homes may be closed to us.
            status = machine.stat(f"{home}/.rancher") or machine.stat(f"{home}/.config/systemd/user")
            if status:
                yield User(name, status.st_uid, home)


class _Units:
    def __init__(self, machine: Machine, user: User | None) -> None:
        self._machine = machine
        self._user = user
        path = [folder.replace("~", user.home) for folder in _USER_PATH] if user else _SYSTEM_PATH
        self._listings = {folder: machine.listdir(folder) for folder in path}
        self._fragments: dict[str, str] = {}
        self._wanted: set[str] = set()
        for folder, names in self._listings.items():
            for name in names:
                if name.endswith(".service"):
                    self._fragments.setdefault(name[: -len(".service")], f"{folder}/{name}")
                elif name.endswith((".wants", ".requires")):
                    self._wanted.update(machine.listdir(f"{folder}/{name}"))
        self._wanted.update(name.partition(":")[2] for name in machine.listdir("/run/systemd/units") if not user)
        self._aliases = {name: target for name in self._fragments if (target := self._alias_target(name))}

    def candidates(self) -> list[Candidate]:
        instances = {name[: -len(".service")] for name in self._wanted if re.fullmatch(r".+@.+\.service", name)}
        found = []
        for name in sorted((self._fragments.keys() | instances) - self._aliases.keys()):
            fragment = self._fragments.get(name) or self._fragments.get(_template(name))
            if not fragment or name.endswith("@"):
                continue
            names = [name, *(alias for alias, target in self._aliases.items() if target == name)]
            paths = [fragment, *self._drop_ins(names)]
            contents = [self._peek(path) for path in paths]
            # An empty unit is masked.
            if contents[0] != b"" and _MENTION.search(name.encode(errors="replace") + b"".join(filter(None, contents))):
                service = Service(name, "systemd", fragment, self._user)
                text = b"\n".join(filter(None, contents)).decode(errors="replace")
                in_use = any(f"{each}.service" in self._wanted for each in names)
                found.append(Candidate(service, in_use, text, functools.partial(_read, self._machine, service, paths)))
        return found

    def _peek(self, path: str) -> bytes | None:
        with contextlib.suppress(NodeError):
            return self._machine.read(path)
        return None

    def _alias_target(self, name: str) -> str | None:
        fragment = self._fragments[name]
        target = os.path.basename(self._machine.resolve(fragment)) if self._machine.is_link(fragment) else ""
        target = target.removesuffix(".service")
        return target if target != name and target in self._fragments and not target.endswith("@") else None

    def _drop_ins(self, names: list[str]) -> list[str]:
        stems = [stem for name in names for stem in _stems(name)]
        folders = [(folder, f"{stem}.service.d") for folder in self._listings for stem in stems]
        folders += [(folder, "service.d") for folder in self._listings]
        return _conf_files(self._machine, (f"{f}/{name}" for f, name in folders if name in self._listings[f]))


def _template(name: str) -> str:
    return name[: name.find("@") + 1]


def _stems(name: str) -> list[str]:
    """k3s-agent also takes the drop-ins of `k3s-`."""
    prefix = name.partition("@")[0]
    dashes = [prefix[: match.end()] for match in re.finditer("-", prefix)]
    return list(filter(None, [name, _template(name), *reversed(dashes)]))


def _conf_files(machine: Machine, folders: t.Iterable[str]) -> list[str]:
    """In the order of their names. Of two with one name, the one in the earlier folder counts."""
    files: dict[str, str] = {}
    for folder in folders:
        for name in machine.listdir(folder):
            if name.endswith(".conf") and not name.startswith("."):
                files.setdefault(name, f"{folder}/{name}")
    return [files[name] for name in sorted(files, key=os.fsencode)]


def _settings(machine: Machine, paths: t.Iterable[str], section: str) -> t.Iterator[Setting]:
    for path in paths:
        content = machine.read(path)
        if content is None:
            raise NodeError(f"{path} is a dangling symlink", "Remove it, or restore its target.")
        yield from parse_section(Source(path, content), section)


def _since_reset(settings: list[Setting], key: str) -> list[Setting]:
    """An empty value clears the list."""
    values: list[Setting] = []
    for setting in settings:
        if setting.key == key:
            values = [*values, setting] if setting.value else []
    return values


def _read(machine: Machine, service: Service, paths: list[str]) -> Launch:
    settings = list(_settings(machine, paths, "Service"))
    specifiers = _specifiers(machine, service)
    for key in _OTHER_FILE_TREE:
        for setting in _since_reset(settings, key):
            raise setting.anchor.error(f"{key}= gives the service another file tree", "Change the token there by hand.")
    commands = _since_reset(settings, "ExecStart")
    if not commands:
        raise NodeError(f"{service.path} has no ExecStart", "Correct it, then run again.")
    if len(commands) > 1:
        raise commands[1].anchor.error("this is a second ExecStart", "Put an empty ExecStart= before it.")
    active = [*_manager_defaults(machine, service), *_assignments(_since_reset(settings, "Environment"), specifiers)]
    for setting in _since_reset(settings, "EnvironmentFile"):
        active += _environment_files(machine, setting, specifiers)
    environment = {name: value for name, value, __ in active}
    for setting in _since_reset(settings, "UnsetEnvironment"):
        for word in map(plain, split_words(setting.value, "environment")):
            name = word.partition("=")[0]
            if word in (name, f"{name}={plain(environment.get(name, []))}"):
                environment.pop(name, None)
    launch = Launch(_command(commands[0], specifiers, environment), commands[0].anchor, environment, active)
    launch.assignments += _assignments([s for s in settings if s.key == "Environment"], specifiers, lenient=True)
    for setting in settings:
        if setting.key == "ExecStart" and setting.value and setting is not commands[0]:
            # systemd refuses the whole unit over a bad one, overridden or not.
            launch.overridden_commands.append(_command(setting, specifiers, environment))
    directories = [plain(expand_specifiers(s.value, specifiers)) for s in _since_reset(settings, "WorkingDirectory")]
    launch.directory = ["~" if service.user else "/", *directories][-1].lstrip("-").replace("~", specifiers["h"], 1)
    kill_modes = [plain(setting.value) for setting in _since_reset(settings, "KillMode")]
    launch.stop_ends_pods = ["control-group", *kill_modes][-1] not in ("process", "none")
    for setting in (setting for key in _HOOKS for setting in _since_reset(settings, key)):
        command = re.sub("%(.)", lambda match: specifiers.get(match[1], match[0]), plain(setting.value))
        launch.hooks.append(Hook(setting.key, setting.anchor.source.path, command.lstrip("@-:+!").replace("$$", "$")))
    return launch


def _command(setting: Setting, specifiers: t.Mapping[str, str], environment: t.Mapping[str, Text]) -> list[Text]:
    first, *arguments = (expand_specifiers(word, specifiers) for word in split_words(setting.value, "command"))
    prefixes = plain(first)[: len(first) - len(plain(first).lstrip("@-:+!"))]
    if ":" not in prefixes:
        arguments = expand_variables(arguments, environment)
    return [first[len(prefixes) :], *arguments["@" in prefixes :]]


def _assignments(
    settings: list[Setting], specifiers: t.Mapping[str, str], *, lenient: bool = False
) -> list[Assignment]:
    assignments = []
    for setting in settings:
        with contextlib.suppress(*([NodeError] if lenient else [])):
            for raw in split_words(setting.value, "environment"):
                word = expand_specifiers(raw, specifiers)
                name, equals, __ = plain(word).partition("=")
                if equals and NAME.fullmatch(name):
                    assignments.append((name, word[len(name) + 1 :], setting.anchor))
    return assignments


def _manager_defaults(machine: Machine, service: Service) -> list[Assignment]:
    main = f"systemd/{'user' if service.user else 'system'}.conf"
    paths = [f"/etc/{main}"] if machine.exists(f"/etc/{main}") else []
    paths += _conf_files(machine, (f"{top}/{main}.d" for top in ("/etc", "/run", "/usr/local/lib", "/usr/lib")))
    settings = list(_settings(machine, filter(machine.exists, paths), "Manager"))
    return _assignments(_since_reset(settings, "DefaultEnvironment"), {}, lenient=True)


def _environment_files(machine: Machine, setting: Setting, specifiers: t.Mapping[str, str]) -> list[Assignment]:
    written = plain(expand_specifiers(setting.value, specifiers))
    pattern = written.removeprefix("-")
    if not pattern.startswith("/"):
        return []
    paths = [""]
    for part in filter(None, pattern.split("/")):
        if re.search(r"[*?[]", part):
            found = ((path, name) for path in paths for name in fnmatch.filter(machine.listdir(path or "/"), part))
            paths = [f"{path}/{name}" for path, name in found if part.startswith(".") or not name.startswith(".")]
        else:
            paths = [f"{path}/{part}" for path in paths]
    paths = [path for path in paths if machine.exists(path) and not machine.is_folder(path)]
    if not paths and written == pattern:
        raise setting.anchor.error(f"the environment file {pattern} is missing, so the service cannot start")
    return [assignment for path in paths for assignment in parse_env_file(Source(path, machine.read(path) or b""))]


def _specifiers(machine: Machine, service: Service) -> dict[str, str]:
    prefix, __, instance = service.name.partition("@")
    name, uid, home = service.user or ("root", 0, "/root")
    host = socket.gethostname()
    folders = {"t": "/run", "E": "/etc", "S": "/var/lib", "C": "/var/cache", "L": "/var/log"}
    known = {
        "n": f"{service.name}.service",
        "N": service.name,
        "p": prefix,
        "j": prefix.rpartition("-")[2],
        "i": instance,
        "u": name,
        "U": str(uid),
        "h": home,
        "H": host,
        "l": host.partition(".")[0],
        **({"t": f"/run/user/{uid}", "E": f"{home}/.config"} if service.user else folders),
    }
    unescaped = {letter.upper(): known[letter].replace("-", "/") for letter in "pji" if "\\" not in known[letter]}
    machine_id = (machine.read("/etc/machine-id") or b"").decode(errors="replace").strip()
    return {**known, **unescaped, **({"m": machine_id} if machine_id else {})}
