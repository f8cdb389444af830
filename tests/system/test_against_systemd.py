"""Generated units and environment files: what we read must be what real systemd hands to the program."""

import random

from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import NodeError
from ansible_collections.k3stoken.fleet.plugins.module_utils._node.files_and_commands import Machine
from ansible_collections.k3stoken.fleet.plugins.module_utils._node.find_k3s_service import discover
from ansible_collections.k3stoken.fleet.plugins.module_utils._node.rewrite_token import set_token
from ansible_collections.k3stoken.fleet.plugins.module_utils._node.syntax.text_with_origin import plain
from ansible_collections.k3stoken.fleet.plugins.module_utils._node.systemd import system_candidates

RECORDER = '#!/bin/sh\nprintf "%s\\0" "$@" > "/out/$CASE.argv"\ncat /proc/$$/environ > "/out/$CASE.environment"\n'
NAMES = ("A", "B", "K3S_TOKEN")
COMMON = [
    "x",
    "é",
    " ",
    "  ",
    "\t",
    "'a b'",
    '"c d"',
    "''",
    "'",
    '"',
    "\\\\",
    "\\'",
    '\\"',
    "\\ ",
    "\\q",
    "#",
    "=",
    "\\\n",
    "$",
]
IN_UNITS = [
    *COMMON,
    "%%",
    "%N",
    "%p",
    "%",
    "\\x41",
    "\\s",
    "\\u00e9",
    "\\101",
    " \\; ",
    "\\\n# c\n",
    "$$",
    " $A ",
    " $B ",
    "${A}",
    "${B}",
    "$A",
    "${A:-x}",
    "${",
]
IN_FILES = [*COMMON, "\\$", "`", "${A}", "\n", "\r\n", "\n# c\n", "\n; c\n", "\nexport A=e\n", "\n B = ", "%N"]
FOLDERS = ("/etc/systemd/system", "/usr/local/lib/systemd/system", "/usr/lib/systemd/system")
CASES = 400


def write_unit(host, name, lines, folder=FOLDERS[0]):
    head = f"[Service]\nType=oneshot\nEnvironment=CASE={name}\nEnvironmentFile=-/etc/default/%N\n"
    host.write(f"{folder}/{name}.service", head + "".join(f"{line}\n\n" for line in lines), 0o644)


def handed_over(host, names):
    host.systemctl("daemon-reload")
    host.run(["sh", "-c", 'for unit; do systemctl start "$unit"; done; true', "sh", *names])

    def read(name, kind):
        return host.read(f"/out/{name}.{kind}").split("\0")[:-1]

    started = (name for name in names if host.path(f"/out/{name}.environment").exists())
    return {
        name: (read(name, "argv"), dict(entry.split("=", 1) for entry in read(name, "environment"))) for name in started
    }


def recording_host(lab):
    host = lab.hosts.new("recorder")
    host.write("/usr/local/bin/k3s", RECORDER, 0o755)
    host.path("/out").mkdir()
    return host


def test_generated_units_read_as_in_systemd(lab):
    host, draw = recording_host(lab), random.Random(1)

    def noise(pieces):
        return "".join(draw.choices(pieces, k=draw.randint(0, 5)))

    def setting():
        assignment = f"Environment={draw.choice(NAMES)}={noise(IN_UNITS)} {draw.choice(NAMES)}=z"
        prefix = draw.choice(["", "", "-", ":"])
        command = f"ExecStart=\nExecStart={prefix}/usr/local/bin/k3s agent {noise(IN_UNITS)} {noise(IN_UNITS)}"
        return draw.choice([assignment, assignment, command, command, "EnvironmentFile=", "UnsetEnvironment=B"])

    names = [f"k3s-case{number}-x" for number in range(CASES)]
    for name in names:
        for folder in draw.sample(FOLDERS, draw.randint(1, 2)):
            write_unit(host, name, ["ExecStart=/usr/local/bin/k3s agent $A ${B}", setting()], folder)
        for _ in range(draw.randint(0, 3)):
            path = f"{draw.choice(FOLDERS)}/{draw.choice([name, name[:-1]])}.service.d/{draw.choice('19aZ')}.conf"
            host.write(path, f"[Service]\n{setting()}\n", 0o644)
        host.write(f"/etc/default/{name}", "\n".join(f"{key}={noise(IN_FILES)}" for key in draw.sample(NAMES, 2)))

    real, compared = handed_over(host, names), 0
    for candidate in system_candidates(Machine(str(host.root))):
        try:
            launch = candidate.read()
        except NodeError:
            continue
        assert candidate.service.name in real, candidate.text
        argv, environment = real[candidate.service.name]
        assert list(map(plain, launch.command[1:])) == argv, candidate.text
        ours = {key: plain(value) for key, value in launch.environment.items() if key in NAMES}
        assert ours == {key: value for key, value in environment.items() if key in NAMES}, (
            candidate.text,
            host.read(f"/etc/default/{candidate.service.name}"),
        )
        compared += 1
    assert compared > 0.8 * len(real) > CASES / 2


def test_rewritten_passwords_reach_the_program(lab):
    host, draw = recording_host(lab), random.Random(2)
    places = [(f"-t {word}", "", "") for word in ("old", "'old'", '"old"')]
    places += [("", f"Environment={word}", "") for word in ("K3S_TOKEN=old", '"K3S_TOKEN=old"')]
    places += [("", "", f"K3S_TOKEN={word}") for word in ("old", "'old'", '"old"')]
    places += [("-t ${A}", "", "A=old"), ("$A", "", "A='-t old'"), ("$A", "Environment='A=-t old'", "")]
    passwords = {}
    for number, (arguments, line, variable) in enumerate(places * 6):
        name = f"k3s-case{number}"
        write_unit(host, name, [line, f"ExecStart=/usr/local/bin/k3s agent {arguments}"])
        host.write(f"/etc/default/{name}", f"{variable}\n")
        passwords[name] = (
            ";" if number < len(places) else "".join(draw.choices("'\"\\$%`;#{}xné", k=draw.randint(1, 8)))
        )
        set_token(discover(Machine(str(host.root)), name), passwords[name])

    real = handed_over(host, list(passwords))

    assert {name: environment.get("K3S_TOKEN", argv[-1]) for name, (argv, environment) in real.items()} == passwords
