"""Each contract of pyproject.toml fails on a small tree that breaks it, and on no other."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("importlinter", reason="it comes with the extra `lint`")

ROOT = Path(__file__).parents[1]
SOUND = {
    "estimators/__init__.py": "from estimators.models.model import Model",
    "estimators/models/__init__.py": "",
    "estimators/models/_kernel.py": "",
    "estimators/models/model.py": "from estimators.models import _kernel",
    "controllers/__init__.py": "import estimators",
    "service/__init__.py": "",
    "service/loop/__init__.py": "",
    "service/loop/loop.py": "import service.loop.state\nfrom service import __version__",
    "service/loop/state.py": "import controllers",
    "service/web/__init__.py": "import service.loop.loop",
}
CIRCLE, PRIVATE = "No import circles", "Nothing private is imported from another package"


@pytest.mark.parametrize(
    ("file", "text", "broken"),
    [
        ("service/loop/state.py", "import math", []),
        ("estimators/models/_kernel.py", "import service", ["Imports point one way"]),
        ("service/loop/state.py", "import time", ["The loop does no I/O and reads no clock"]),
        ("service/loop/state.py", "import service.web", [CIRCLE]),
        ("service/loop/state.py", "if TYPE_CHECKING:\n    import service.loop.loop", [CIRCLE]),
        ("estimators/models/model.py", "from estimators import Model", ["No circle through an __init__"]),
        ("service/loop/state.py", "import estimators.models._kernel", [PRIVATE]),
        ("service/web/__init__.py", "from ..loop.state import _channels", [PRIVATE]),
    ],
)
def test_a_contract_is_broken_by_what_it_forbids(tmp_path, file, text, broken):
    for name, source in (SOUND | {file: text}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(source)
    (tmp_path / "tests/support").mkdir(parents=True)
    for name in ("pyproject.toml", "tests/support/import_rules.py"):
        shutil.copy(ROOT / name, tmp_path / name)
    program = "from importlinter.cli import lint_imports_command as run; run()"
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert re.findall(r"(?m)^(.*) BROKEN", done.stdout) == broken, done.stdout + done.stderr
    assert done.returncode == bool(broken)
