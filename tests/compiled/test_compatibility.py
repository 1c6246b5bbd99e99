"""An untested Numba is proved before it is used, and an incompatible one is named."""

import subprocess
import sys

import pytest

PROGRAM = """
import numba
from numba.core import typed_passes
{change}
import safegym_cbf
try:
    safegym_cbf.Certifier
except safegym_cbf.SafeGymError as error:
    print(error)
"""


def output(change):
    command = [sys.executable, "-c", PROGRAM.format(change=change)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_a_newer_numba_that_works_is_accepted():
    assert output("numba.version_info = (0, 99)") == ""


@pytest.mark.parametrize(
    "change",
    [
        "del typed_passes.BaseNativeLowering",
        # This one shows only when a kernel is compiled.
        "numba.version_info = (0, 99); import numba.core.datamodel.models as models; "
        "models.ArrayModel.get_field_position = None",
    ],
)
def test_a_changed_interface_names_the_mend(change, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert 'pip install "numba>=0.61,<0.69"' in output(change)
