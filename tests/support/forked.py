"""A real server process, with its own sockets, store and signals, forked from one that has the imports."""

import multiprocessing
import os
import sys

from tests.support.server import Server, environment

FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(["tests.support.preloaded"])


class ForkedServer(Server):
    def _launch(self):
        settings = {"precompile": "false", **self.settings}  # It inherits the kernels.
        return _Process(self.arguments, environment(**settings), self.log)


class _Process:
    """The part of `subprocess.Popen` that the tests use."""

    def __init__(self, *arguments):
        self._child = FORKS.Process(target=_serve, args=arguments, daemon=True)
        self._child.start()
        self.pid, self.kill, self.terminate = self._child.pid, self._child.kill, self._child.terminate

    def poll(self):
        return self._child.exitcode

    def wait(self, timeout=None):
        self._child.join(timeout)
        return self.poll()


def _serve(arguments, variables, log):
    from dynpbdw.server.cli import main

    os.environ.clear()
    os.environ.update(variables)
    for stream in (1, 2):
        os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), stream)
    sys.argv = ["dynpbdw-server", *arguments]
    main()
