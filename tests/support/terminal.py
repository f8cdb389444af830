"""The plugin on a terminal, and what that terminal shows."""

import contextlib
import fcntl
import os
import pty
import select
import struct
import subprocess
import sys
import termios
import time

import pyte

from .frontends import REPO, environment

ROWS, TIMEOUT = 60, 400


class Terminal:
    def __init__(self, *arguments, columns=80, env=None):
        self.screen = pyte.Screen(columns, ROWS)
        self.raw = b""
        self._stream = pyte.ByteStream(self.screen)
        self._master, own = pty.openpty()
        fcntl.ioctl(own, termios.TIOCSWINSZ, struct.pack("4H", ROWS, columns, 0, 0))
        unset = dict.fromkeys(["NO_COLOR", "COLUMNS", "LINES", "PYTHONUNBUFFERED"])
        self.process = subprocess.Popen(
            [sys.executable, "-c", _AS_FROM_A_SHELL, REPO / "kubectl-k3stoken", *map(str, arguments)],
            stdin=own,
            stdout=own,
            stderr=own,
            env=environment(**{**unset, "TERM": "xterm-256color", "LC_ALL": "C.UTF-8", **(env or {})}),
            start_new_session=True,
        )
        os.close(own)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.terminate()
        self.process.wait(30)
        os.close(self._master)

    @property
    def lines(self):
        return "\n".join(line.rstrip() for line in self.screen.display).strip().splitlines()

    @property
    def text(self):
        return " ".join(" ".join(self.lines).split())

    def type(self, keys):
        os.write(self._master, keys.encode())

    def until(self, *phrases):
        self._watch(lambda: all(phrase in self.text for phrase in phrases))

    def wait(self):
        self._watch(lambda: self.process.poll() is not None)
        while self._read(0):
            pass
        return self.process.returncode

    def _watch(self, is_done):
        deadline = time.monotonic() + TIMEOUT
        while True:
            ended, has_read = self.process.poll() is not None, self._read(0.05)
            if is_done():
                return
            assert (has_read or not ended) and time.monotonic() < deadline, "\n".join(self.lines)  # noqa: PT018

    def _read(self, seconds):
        with contextlib.suppress(OSError):  # Nothing has the terminal open any more.
            if select.select([self._master], [], [], seconds)[0]:
                data = os.read(self._master, 1 << 16)
                self.raw += data
                self._stream.feed(data)
                return bool(data)
        return False


# The terminal controls the process, and Ctrl-C counts even if the tests run in the background.
_AS_FROM_A_SHELL = """
import fcntl, os, signal, sys, termios
fcntl.ioctl(0, termios.TIOCSCTTY, 0)
signal.signal(signal.SIGINT, signal.SIG_DFL)
os.execv(sys.executable, [sys.executable, *sys.argv[1:]])
"""
