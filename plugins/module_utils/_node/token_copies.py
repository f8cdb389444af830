"""The files that hold a node's token although k3s does not read them, and whether they will bring it back."""

from __future__ import annotations

import contextlib
import os
import re
import stat
import typing as t

from .._clock import Clock
from .._distribution import K3S
from .._errors import NodeError
from .._facts.survey import CopySearch, TokenCopy
from .._printable_text import listing, printable
from .._tokens.password_search import PasswordSearch
from . import k3s_in_container
from .files_and_commands import FILE_LIMIT
from .find_k3s_service import Node
from .installers import BOOT_CONFIGURATION, is_kairos
from .syntax.script_scan import ScriptScan
from .syntax.text_with_origin import plain

_MOST_FILES = 2000
_SECONDS = 5.0
_DEEPEST_FOLDER, _DEEPEST_SCRIPT = 5, 3
_LONGEST_SCRIPT = 256 * 1024

_OWN_UNITS = "/etc/systemd/system"
_VENDORS_UNITS = ("/usr/local/lib/systemd/system", "/usr/lib/systemd/system")
_CLOUD_INIT = (
    *(f"/var/lib/cloud/{name}" for name in ("instance", "instances", "seed", "scripts")),
    *("/etc/cloud/cloud.cfg", "/etc/cloud/cloud.cfg.d", "/boot/user-data", "/boot/firmware/user-data"),
)
_IGNITION = (
    *("/boot/ignition", "/etc/ignition", "/usr/lib/ignition", "/run/ignition.json"),
    *("/oem/config.ign", "/usr/share/oem/config.ign", "/var/lib/flatcar-install"),
)
_IGNITION_RUNS_AGAIN = ("/boot/ignition.firstboot", "/boot/flatcar/first_boot")
_BOOT_SCRIPTS = ("/etc/rc.local", "/etc/rc.d/rc.local", "/etc/local.d")
_NO_SEEDS = ("/proc/", "/sys/", "/dev/", "/var/log/")
_NEEDS = re.compile(r"(?m)^(?:Wants|Requires|BindsTo)=(.*)")
_BOOTCMD = re.compile(r"(?m)^bootcmd:.*(?:\n(?:[ \t#-].*)?$)*")


def own_passwords(node: Node) -> list[str]:
    held = filter(None, [node.token, node.agent_token, *node.shadowed])
    return [each.token.secret for each in held if each.token.kind == "password"]


def find_copies(node: Node, passwords: t.Iterable[str], clock: Clock) -> CopySearch:
    """Of these passwords, and of whatever else is written as a token. It never fails: what it left out, it says."""
    scan = _Scan(node, PasswordSearch(passwords, guess=True), clock)
    # A file keeps the first owner that it gets, so the telling places come first.
    for look in (scan.hooks, scan.cloud_init, scan.ignition, scan.boot_configuration, scan.units, scan.leftovers):
        try:
            look()
        except _BoundError as bound:
            scan.gaps.append(str(bound))
            break
        except NodeError as error:
            scan.gaps.append(error.cause)
    return {"found": list(scan.found.values()), "cut_short": printable(listing(dict.fromkeys(scan.gaps))) or None}


class _BoundError(Exception):
    pass


class _Scan:
    def __init__(self, node: Node, finder: PasswordSearch, clock: Clock) -> None:
        self._node = node
        self._machine = node.machine
        self._finder = finder
        self._clock = clock
        self._deadline = clock.monotonic() + _SECONDS
        self._looks = 0
        self._sources = [each.path for each in (node.token, node.agent_token) if each]
        # We or k3s itself keep these current.
        kept = [*self._sources, *(each.path for each in node.shadowed)]
        kept += [f"{node.server_dir}/{name}" for name in ("token", "node-token", "agent-token", "cred/passwd")]
        self._kept = set(map(self._machine.resolve, kept))
        self.found: dict[str, TokenCopy] = {}
        self.gaps: list[str] = []

    def hooks(self) -> None:
        """What the node's own service runs around k3s."""
        node = self._node
        variables = node.configuration.other_variables()
        hooks = node.launch.hooks
        owner = f"{'/'.join(dict.fromkeys(hook.name for hook in hooks))} of {os.path.basename(node.service.path)}"
        texts = [(hook.path, hook.command) for hook in hooks]
        returns = self._job(texts, owner, "start", {k: plain(v) for k, v in node.launch.environment.items()})
        for name, value in variables.items():
            user = f"the variable {name} of {node.service.name}"
            self._note(value.path, value.text.encode(errors="replace"), user, returns, even_if_kept=True)

    def cloud_init(self) -> None:
        moment = None if self._exists("/etc/cloud/cloud-init.disabled") else "boot"
        for path, content in self._files(*_CLOUD_INIT):
            text = content.decode(errors="replace")
            if "/per-boot/" in path or "/boothooks/" in path or text.startswith("#cloud-boothook"):
                self._job([(path, text)], "cloud-init", moment)
            elif commands := _BOOTCMD.search(text):  # All else in it runs once.
                self._job([(path, commands[0])], "cloud-init", moment)
            self._note(path, content, "cloud-init")

    def ignition(self) -> None:
        for path, content in self._files(*_IGNITION):
            self._note(path, content, "Ignition", "boot" if any(map(self._exists, _IGNITION_RUNS_AGAIN)) else None)

    def boot_configuration(self) -> None:
        """Kairos and its kin apply theirs at every boot."""
        for path, content in self._files(*BOOT_CONFIGURATION):
            skim = ScriptScan({})
            skim.add(path, content[:_LONGEST_SCRIPT].decode(errors="replace"))
            applied = path.endswith((".yaml", ".yml")) and (self._undoes(skim) or any(map(skim.names, self._sources)))
            owner = "Kairos" if is_kairos(self._machine) else "the system's boot configuration"
            self._note(path, content, owner, "boot" if applied else None)

    def units(self) -> None:
        """The units that the admin added, and the vendor's units that are named after k3s."""
        machine, own = self._machine, self._machine.resolve(self._node.service.path)
        listed = machine.listdir(_OWN_UNITS)
        wanted = {
            n for f in listed if f.endswith((".wants", ".requires")) for n in machine.listdir(f"{_OWN_UNITS}/{f}")
        }
        for __, content in self._files(own, f"{_OWN_UNITS}/{self._node.service.name}.service.d"):
            wanted.update(" ".join(_NEEDS.findall(content.decode(errors="replace"))).split())
        units = {n: f"{top}/{n}" for top in _VENDORS_UNITS for n in machine.listdir(top) if "k3s" in n or "rke2" in n}
        units.update({name: f"{_OWN_UNITS}/{name}" for name in listed})
        for name, path in units.items():
            resolved = machine.resolve(path) if name.endswith(".service") else own
            is_an_alias = machine.is_link(path) and "/lib/systemd/" in resolved
            if resolved != own and not is_an_alias:
                files = self._files(path, f"{_OWN_UNITS}/{name}.d")
                texts = [(each, content.decode(errors="replace")) for each, content in files]
                texts = [(each, text.replace("%n", name).replace("%N", name[:-8])) for each, text in texts]
                self._job(texts, f"the unit {name}", "boot" if name in wanted else None)
        for path, content in self._files(*_BOOT_SCRIPTS):
            runs = os.access(machine.locate(path), os.X_OK)
            self._job([(path, content.decode(errors="replace"))], "a boot script", "boot" if runs else None)

    def leftovers(self) -> None:
        for path, content in self._files(os.path.dirname(self._node.distribution.config_file)):
            self._note(path, content, "no known owner")
        for path in k3s_in_container.definitions(self._machine):
            self._note(path, self._read(path, quietly=True) or b"", "a container's definition")

    def _job(
        self, texts: list[tuple[str, str]], owner: str, moment: str | None, variables: t.Mapping[str, str] | None = None
    ) -> str | None:
        """Search commands, and the files that they name. Returns the moment, if they write the token's file then."""
        skim, named = ScriptScan(variables or {}), dict[str, bytes]()
        scripts = texts
        for __ in range(_DEEPEST_SCRIPT):
            paths = dict.fromkeys(path for name, text in scripts for path in skim.add(name, text[:_LONGEST_SCRIPT]))
            fresh = [path for path in paths if path not in named and not path.startswith(_NO_SEEDS)]
            named.update({path: self._read(path, quietly=True) or b"" for path in fresh})
            scripts = [(path, named[path].decode(errors="replace")) for path in fresh if _is_script(path, named[path])]
        returns = moment if self._undoes(skim) and not skim.is_spent(self._exists) else None
        if returns:
            named.update(self._files(*(os.path.dirname(path) if "*" in path else path for path in skim.copied)))
        for path, text in texts:
            self._note(path, text.encode(errors="replace"), owner, returns, even_if_kept=moment == "start")
        for path, content in named.items():
            self._note(path, content, owner, None if skim.writes(path) else returns)  # A backup is never copied back.
        return returns

    def _undoes(self, skim: ScriptScan) -> bool:
        drop_ins = f"{self._node.configuration.config_file}.d/"
        return (
            any(map(skim.writes, self._sources))
            or any(path.startswith(drop_ins) for path in skim.written)
            or (self._node.distribution == K3S and skim.installs_k3s)
        )

    def _note(
        self, path: str, content: bytes, owner: str, returns: str | None = None, *, even_if_kept: bool = False
    ) -> None:
        tokens, whole = self._finder.search(content)
        if not whole:
            self.gaps.append(f"{path} would unpack too far")
        resolved = self._machine.resolve(path) if tokens else ""
        if not tokens or (resolved in self._kept and not even_if_kept):
            return
        earlier = self.found.get(resolved)
        if not earlier or (returns and not earlier["returns"]):
            self.found[resolved] = TokenCopy(
                place=printable(path), owner=printable(owner), tokens=tokens, returns=returns
            )
        elif not earlier["returns"] or returns:
            earlier["tokens"] = sorted({*earlier["tokens"], *tokens})

    def _files(self, *paths: str, depth: int = 0) -> t.Iterator[tuple[str, bytes]]:
        for path in paths:
            try:
                status = self._machine.stat(path)
                names = self._machine.listdir(path) if status and stat.S_ISDIR(status.st_mode) else []
            except NodeError as error:
                self.gaps.append(error.cause)
                continue
            content = self._read(path) if status else None
            if content:
                yield path, content
            elif names and depth == _DEEPEST_FOLDER:
                self.gaps.append(f"{path} lies too deep")
            else:
                yield from self._files(*(f"{path}/{name}" for name in names), depth=depth + 1)

    def _read(self, path: str, *, quietly: bool = False) -> bytes | None:
        """None for a program. A path that a script merely names may be anything, and is read `quietly`."""
        self._looks += 1
        if self._looks > _MOST_FILES or self._clock.monotonic() > self._deadline:
            bound = f"{_MOST_FILES} files" if self._looks > _MOST_FILES else f"{_SECONDS:g} s"
            raise _BoundError(f"it stopped at {path}, after {bound}")
        try:
            location = self._machine.locate(path)
            if not os.path.isfile(location):
                return None
            with open(location, "rb") as file:
                start = file.read(4)
                content = None if start == b"\x7fELF" else start + file.read(FILE_LIMIT)
        except (OSError, NodeError):
            self.gaps += [] if quietly else [f"{path} cannot be read"]
            return None
        if content and len(content) > FILE_LIMIT and not quietly:
            self.gaps.append(f"{path} is larger than {FILE_LIMIT >> 20} MiB")
        return content

    def _exists(self, path: str) -> bool:
        with contextlib.suppress(NodeError):
            return self._machine.exists(path)
        return False


def _is_script(path: str, content: bytes) -> bool:
    """Or a file of variables, which may name the file that is copied over the config."""
    return bool(content) and (content.startswith(b"#!") or path.endswith((".sh", ".env")))
