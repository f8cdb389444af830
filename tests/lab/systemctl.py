"""systemctl and journalctl for a folder host. Each running unit has a keeper process that restarts it."""

import contextlib
import json
import os
import sys
import time

RESTART_SECONDS = 1
STOPPED = "inactive 0 0"  # The state, the main process and the keeper.
WANTS = "etc/systemd/system/multi-user.target.wants"


class Unit:
    def __init__(self, root, name):
        self.root = root
        self.name = name.removesuffix(".service")
        self.stem = f"{root}/run/lab/{self.name}"

    def read(self, kind, default):
        with contextlib.suppress(FileNotFoundError), open(f"{self.stem}.{kind}") as file:
            return file.read()
        return default

    def write(self, kind, text):
        draft = f"{self.stem}.{kind}.{os.getpid()}"
        with open(draft, "w") as file:
            file.write(f"{text}\n")
        os.replace(draft, f"{self.stem}.{kind}")

    def state(self):
        state, _, keeper = self.read("state", STOPPED).split()
        return {"ActiveState": state, "keeper": int(keeper)}

    def log(self, since):
        entries = (line.partition(" ") for line in self.read("log", "").splitlines(keepends=True))
        return [text for stamp, _, text in entries if float(stamp) >= since]

    def loaded(self):
        return json.loads(self.read("loaded", "null"))

    def load(self):
        from .units import load_unit

        self.write("loaded", json.dumps(load_unit(self.root, self.name)))
        return self.loaded()

    def start(self):
        if self.state()["keeper"]:
            return
        if not (self.loaded() or self.load()):
            sys.exit(f"Unit {self.name}.service not found.")
        if not os.fork():
            os.setsid()
            for descriptor in range(3):
                os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)
            os.closerange(3, 256)
            try:
                self.keep()
            finally:
                self.write("state", STOPPED)
                os._exit(0)
        self.wait(lambda state: state["keeper"])

    def stop(self):
        if self.state()["keeper"]:
            os.kill(self.state()["keeper"], 15)
            self.wait(lambda state: not state["keeper"])

    def wait(self, done):
        for _ in range(12000):
            if done(self.state()):
                return
            time.sleep(0.01)
        sys.exit(f"Job for {self.name}.service timed out.")

    def keep(self):
        import signal

        signal.signal(signal.SIGTERM, lambda *_: sys.exit())
        while True:
            self.report("activating", 0)
            self.run_once()
            self.report("activating", 0)
            time.sleep(RESTART_SECONDS)

    def report(self, state, pid):
        self.write("state", f"{state} {pid} {os.getpid()}")

    def run_once(self):
        import select
        import socket
        import subprocess
        import tempfile

        from .units import command_of

        argv, environment = command_of(self.root, self.loaded())
        with (
            tempfile.TemporaryDirectory(dir="/tmp") as short,  # A socket's path has little room.
            socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices,
            open(f"{self.stem}.log", "a", buffering=1) as journal,
        ):
            notices.bind(f"{short}/notify")
            environment.update(NOTIFY_SOCKET=f"{short}/notify", PATH=os.defpath, PYTHONUTF8="1")
            command = [self.root + argv[0], *argv[1:]]
            process = subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, start_new_session=True)
            try:
                self.report("activating", process.pid)
                while True:
                    if notices in select.select([notices, process.stderr], [], [])[0]:
                        notices.recv(100)
                        self.report("active", process.pid)
                    elif output := os.read(process.stderr.fileno(), 65536).decode(errors="replace"):
                        journal.writelines(f"{time.time():.6f} {line}\n" for line in output.splitlines())
                    else:
                        return
            finally:
                process.terminate()
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(5)
                with contextlib.suppress(OSError):
                    os.killpg(process.pid, 9)
                process.wait()


def systemctl(root):
    os.umask(0o077)
    verb, *names = (word for word in sys.argv[1:] if not word.startswith("-"))
    if verb == "daemon-reload":
        for file in os.listdir(f"{root}/run/lab"):
            if file.endswith(".loaded"):
                Unit(root, file.removesuffix(".loaded")).load()
        return
    unit = Unit(root, names[-1])
    link = f"{root}/{WANTS}/{unit.name}.service"
    if verb == "enable":
        os.makedirs(os.path.dirname(link), exist_ok=True)
        with contextlib.suppress(FileExistsError):
            os.symlink(f"/etc/systemd/system/{unit.name}.service", link)
    elif verb == "disable":
        with contextlib.suppress(FileNotFoundError):
            os.unlink(link)
    elif verb in ("start", "stop", "restart"):
        if verb != "start":
            unit.stop()
        if verb != "stop":
            unit.start()
            unit.wait(lambda state: "--no-block" in sys.argv or state["ActiveState"] == "active")
    elif verb != "reset-failed":
        sys.exit(f"Unknown command verb {verb}.")


def journalctl(root):
    options = dict(zip(sys.argv[1::2], sys.argv[2::2], strict=False))
    lines = Unit(root, options["-u"]).log(float(options.get("--since", "@0")[1:]))
    sys.stdout.writelines(lines[-int(options.get("-n", 0)) :])
