"""A throwaway PostgreSQL cluster on loopback."""

import copy
import itertools
import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psycopg

from tests.support.needs import program
from tests.support.server import free_port


class Postgres:
    def __enter__(self):
        initdb = program("initdb", also_in=sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True))
        self._programs, self.port = Path(initdb).resolve().parent, free_port()
        self._folder, self._names = tempfile.mkdtemp(prefix="dynpbdw-pg-"), itertools.count()
        # PostgreSQL refuses to run as root.
        self._user = "postgres" if os.geteuid() == 0 else None
        if self._user:
            shutil.chown(self._folder, self._user)
        self._run("initdb", "--auth=trust", "--username=test", "--encoding=UTF8", "--no-sync")
        self.start()
        return self

    def __exit__(self, *exception):
        self.crash()
        shutil.rmtree(self._folder)

    def start(self):
        options = f"-p {self.port} -h 127.0.0.1 -k {self._folder}"
        self._run("pg_ctl", "start", "--wait", "-o", options, "-l", f"{self._folder}/log")

    def crash(self):
        self._run("pg_ctl", "stop", "--wait", "--mode=immediate")

    @contextmanager
    def standby(self):
        """A streaming replica of this cluster."""
        replica = copy.copy(self)
        replica.port, replica._folder = free_port(), f"{self._folder}/standby"
        source = (
            "--dbname",
            self._url("postgres"),
            "--checkpoint=fast",
            "--no-sync",
            "--write-recovery-conf",
        )
        command = [self._programs / "pg_basebackup", "-D", f"{replica._folder}/data", *source]
        subprocess.run(command, check=True, user=self._user, cwd=self._folder)
        replica.start()
        try:
            yield replica
        finally:
            replica.__exit__()

    def new_database(self, options=""):
        name = f"store{next(self._names)}"
        with psycopg.connect(self._url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name} {options}")
        return self._url(name)

    def _url(self, name):
        return f"postgresql://test@127.0.0.1:{self.port}/{name}"

    def _run(self, name, *arguments):
        command = [self._programs / name, "-D", f"{self._folder}/data", *arguments]
        subprocess.run(command, check=True, user=self._user, cwd=self._folder, stdout=subprocess.DEVNULL)
