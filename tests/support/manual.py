"""Following a page of the manual as its reader would, by the first line of each fenced block.

| block                      | what happens                                                             |
| -------------------------- | ------------------------------------------------------------------------ |
| any, with `title="a.toml"` | it is saved under that name                                              |
| `sh`                       | bash runs it; a line that starts `dynpbdw-server` goes in the background |
| `python`                   | it runs as a script                                                      |
| `text output`              | each line, its numbers aside, must be in what the last block printed     |
| any other, or with `skip`  | nothing                                                                  |
"""

import os
import re
import shlex
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import httpx

from dynpbdw_client._commands.simulating.local_server import wait_for_url
from tests.support.needs import ROOT
from tests.support.server import environment, eventually, free_port

_FENCED = re.compile(r"^( *)```(\w*)([^\n]*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
_SERVER_LINE = re.compile(r"^(dynpbdw-server\b(?:.*\\\n)*.*)\n", re.MULTILINE)
_DEFAULT_ADDRESS = re.compile(r"(?:127\.0\.0\.1|localhost):8000")
_FIGURE = re.compile(r"\b[0-9a-f]{32}\b|-?\d+(?:\.\d+)?(?:e[+-]?\d+)?")


@dataclass(frozen=True)
class Block:
    language: str
    words: tuple[str, ...]
    title: str | None
    text: str


def blocks(page):
    """`page` is a path from the project's root."""
    found = []
    for indent, language, info, text in _FENCED.findall((ROOT / page).read_text(encoding="utf-8")):
        words = tuple(shlex.split(info))
        title = next((word.removeprefix("title=") for word in words if word.startswith("title=")), None)
        found.append(Block(language, words, title, re.sub(f"(?m)^{indent}", "", text)))
    return found


def figure(output, label):
    """The number that follows `label`."""
    found = re.search(rf"{re.escape(label)}\s+({_FIGURE.pattern})", output)
    assert found, f"no {label!r} in:\n{output}"
    return float(found[1])


class Reader:
    """Works in `folder`, on a free port. Given a running `server`, it uses that one and starts none."""

    def __init__(self, folder, server=None):
        self.folder, self._shared, self._process = Path(folder), server, None
        self._port = server.settings["port"] if server else free_port()
        self.url = f"http://127.0.0.1:{self._port}"
        self._environment = environment(url=self.url, port=self._port)
        self._environment["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._stop_server()

    def follow(self, page):
        """Everything that the page's blocks printed."""
        printed = [""]
        for block in blocks(page):
            text = _DEFAULT_ADDRESS.sub(f"127.0.0.1:{self._port}", block.text)
            if "skip" in block.words:
                continue
            if block.title:
                (self.folder / block.title).write_text(text, encoding="utf-8")
            elif block.language == "sh":
                printed.append(self.shell(text))
            elif block.language == "python":
                printed.append(self._run([sys.executable, "-c", text]))
            elif "output" in block.words:
                shown = set(map(_wording, printed[-1].splitlines()))
                for line in filter(str.strip, text.splitlines()):
                    assert _wording(line) in shown, f"{page} shows {line!r}, but got:\n{printed[-1]}"
        return "".join(printed)

    def shell(self, text):
        printed = ""
        for index, part in enumerate(_SERVER_LINE.split(text.rstrip("\n") + "\n")):
            if index % 2:
                self._start_server(part)
            elif part.strip():
                printed += self._run(["bash", "-e", "-o", "pipefail", "-c", part])
        return printed

    def _run(self, command):
        result = subprocess.run(
            command, cwd=self.folder, env=self._environment, capture_output=True, text=True
        )
        assert result.returncode == 0, f"{command[-1]}\n{result.stdout}{result.stderr}"
        return result.stdout

    def _start_server(self, line):
        assert "--port" not in line, "a page that is run must leave the port to DYNPBDW_PORT"
        if self._shared:
            return
        self._stop_server()
        log = self.folder / "server.log"
        with log.open("wb") as file:
            command = ["bash", "-c", "exec " + re.sub(r"\s&\s*(#.*)?$", "", line)]
            self._process = subprocess.Popen(
                command, cwd=self.folder, env=self._environment, stdout=file, stderr=file
            )
        wait_for_url(self._process, log)
        eventually(lambda: httpx.get(f"{self.url}/readyz", timeout=120, trust_env=False).is_success, 180)

    def _stop_server(self):
        if self._process:
            self._process.kill()
            self._process.wait()


def _wording(line):
    return " ".join(_FIGURE.sub("#", line).split())
