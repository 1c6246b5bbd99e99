"""The fallback's answer does not hang on SciPy's `nnls`, which some versions cannot finish."""

import numpy as np
import pytest

from safegym_cbf.safety.qp import fallback


@pytest.mark.parametrize("error", [RuntimeError, np.linalg.LinAlgError])
def test_the_nearest_action_is_found_when_nnls_gives_up(monkeypatch, error):
    def give_up(*_):
        raise error

    monkeypatch.setattr("scipy.optimize.nnls", give_up)
    monkeypatch.setattr("qpsolvers.solve_qp", lambda *_, **__: None)
    normals, offsets, limit = np.tile([3.0, 4.0], (3, 1)), np.full(3, -5.0), np.full(2, 2.0)
    action, is_met = fallback.solve(normals, offsets, np.zeros(2), -limit, limit)
    assert is_met
    assert action == pytest.approx([0.6, 0.8], abs=1e-9)
