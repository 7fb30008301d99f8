"""A Sparkplug edge node that others wrote: `sparkplug-client`, in a process of its own."""

import json
import queue
import shutil
import subprocess
import threading
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent
NODE = shutil.which("node")
needs_edge_node = pytest.mark.skipif(
    NODE is None or not (FOLDER / "node_modules").is_dir(),
    reason="needs Node.js, and `npm ci` in tests/support/edge_node",
)


class EdgeNode:
    def __init__(self, broker, temperature):
        command = [NODE, FOLDER / "edge_node.js", broker.url, str(temperature)]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self.commands, self._ready = queue.Queue(), threading.Event()
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def _listen(self):
        for line in self._process.stdout:
            if (said := json.loads(line)) == "ready":
                self._ready.set()
            else:
                self.commands.put((said["metric"], said["type"], said["value"]))

    def tell(self, line):
        print(line, file=self._process.stdin, flush=True)

    def next(self):
        """The next command's metric, data type and value."""
        return self.commands.get(timeout=60)

    def kill(self):
        self._process.kill()
        self._listener.join()

    def __enter__(self):
        if not self._ready.wait(60):
            self.__exit__()
            raise TimeoutError("the edge node did not connect")
        return self

    def __exit__(self, *_):
        self.kill()
        self._process.communicate()
