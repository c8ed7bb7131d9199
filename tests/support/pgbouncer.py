"""A real PgBouncer in transaction mode, before a throwaway cluster."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support.needs import program
from tests.support.server import eventually, free_port


@contextmanager
def pgbouncer(cluster):
    """Its port. It has two connections to each database, which it hands out in turn."""
    command, port, user = program("pgbouncer", also_in=["/usr/sbin"]), free_port(), None
    with tempfile.TemporaryDirectory(prefix="dynpbdw-pgbouncer-") as folder:
        if os.geteuid() == 0:  # It refuses to run as root.
            shutil.chown(folder, user := "postgres")
        Path(folder, "pgbouncer.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={cluster.port} user=test\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            "auth_type = any\npool_mode = transaction\ndefault_pool_size = 2\nserver_round_robin = 1\n"
        )
        with subprocess.Popen([command, "--quiet", "pgbouncer.ini"], cwd=folder, user=user) as process:
            try:
                eventually(lambda: _listens(port), 10)
                yield port
            finally:
                process.kill()


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
