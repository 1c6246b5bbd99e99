"""`info["safety"]`, in a form that Gymnasium's array-converting wrappers leave intact.

`NumpyToTorch` and its kin rebuild each string from its converted letters, which garbles it, and
hand each array to DLPack, which has no strings.
"""

from typing import Any

import numpy as np

from safegym_cbf.safety.certificate import STATUSES, Certificate


def _lasting(word: str) -> str:
    class Status(str):
        """A string that is rebuilt as itself, and is pickled as a plain one."""

        def __new__(cls, *_: Any) -> "Status":
            return super().__new__(cls, word)

        def __reduce__(self) -> tuple[type, tuple[str]]:
            return str, (word,)

    return Status()


_WORDS = {word: _lasting(word) for word in STATUSES}


class _Statuses(np.ndarray):
    """Strings, which another framework receives as their places in `STATUSES`."""

    def __dlpack__(self, **options: Any) -> Any:
        return (np.asarray(self)[..., None] == STATUSES).argmax(axis=-1).__dlpack__(**options)

    def __array_wrap__(
        self, array: np.ndarray, context: Any = None, return_scalar: bool = False
    ) -> Any:
        return array[()] if return_scalar else np.asarray(array)  # a comparison is no status


def report(certificate: Certificate, wish: np.ndarray) -> dict[str, Any]:
    """The content of `info["safety"]`."""
    status = certificate.status
    return {
        "action": certificate.action,
        "desired_action": wish,
        "intervened": certificate.intervened,
        "status": _WORDS[status] if wish.ndim == 1 else status.view(_Statuses),
        "h": certificate.h,
        "margin": certificate.margin,
        "residual": certificate.residual,
    }
