import os
import subprocess
import sys

KERNEL = """
from gridse.linalg.compile import kernel
from inner import half

@kernel
def twice(x):
    return 4 * half(x)

print(twice(3.0), len(twice.stats.cache_hits))
"""
INNER = "from gridse.linalg.compile import helper\n@helper\ndef half(x):\n    return x / {}\n"


def test_kernels_are_cached_outside_their_package_and_follow_every_source(tmp_path):
    (package := tmp_path / "package").mkdir()
    (package / "outer.py").write_text(KERNEL)
    (package / "inner.py").write_text(INNER.format(2))

    def run(cache):
        env = os.environ | {"GRIDSE_CACHE": str(cache), "PYTHONDONTWRITEBYTECODE": "1"}
        line = [sys.executable, "-c", "import outer"]
        return subprocess.check_output(line, cwd=package, env=env, text=True).split()

    assert run(tmp_path / "cache") == ["6.0", "0"]
    assert run(tmp_path / "cache") == ["6.0", "1"]
    assert sorted(path.name for path in package.iterdir()) == ["inner.py", "outer.py"]
    (package / "inner.py").write_text(INNER.format(4))
    assert run(tmp_path / "cache") == ["3.0", "0"]
    assert run(package / "inner.py" / "cannot be made")[0] == "3.0"
