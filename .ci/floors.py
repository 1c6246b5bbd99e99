"""Print, as pip constraints, the lowest version that pyproject.toml allows of each dependency."""

import re
import tomllib
from pathlib import Path

# The tools in `dev` are no part of what users install.
TESTED_EXTRAS = ("rl", "sim", "mujoco", "crazyflie")

pyproject = Path(__file__).parents[1] / "pyproject.toml"
project = tomllib.loads(pyproject.read_text(encoding="utf-8"))["project"]
extras = [line for extra in TESTED_EXTRAS for line in project["optional-dependencies"][extra]]
for requirement in project["dependencies"] + extras:
    floor = re.match(r"([\w.-]+)>=([^,;]+)", requirement)
    if floor is None:
        raise SystemExit(f"{requirement!r} has no lowest version; write it as NAME>=VERSION.")
    print(f"{floor[1]}=={floor[2]}")
