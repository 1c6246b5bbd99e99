"""`info["safety"]`, in a form that Gymnasium's array-converting wrappers leave intact.

`NumpyToTorch` and its kin rebuild each string from its converted letters, which garbles it, and
hand each array to DLPack, which has no strings.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from safegym_cbf.safety.shared.certificate import STATUSES, Certificate


@lru_cache(maxsize=1024)
def _lasting(word: str) -> str:
    class Status(str):
        """A string that is rebuilt as itself, and is pickled as a plain one."""

        def __new__(cls, *_: Any) -> "Status":
            return super().__new__(cls, word)

        def __reduce__(self) -> tuple[type, tuple[str]]:
            return str, (word,)

    return Status()


class _Words(np.ndarray):
    """Strings, which another framework receives as their places in a vocabulary, or as −1."""

    vocabulary: tuple[str, ...] = STATUSES

    def __array_finalize__(self, origin: Any) -> None:
        self.vocabulary = getattr(origin, "vocabulary", STATUSES)

    def __dlpack__(self, **options: Any) -> Any:
        matches = np.asarray(self)[..., None] == self.vocabulary
        return np.where(matches.any(axis=-1), matches.argmax(axis=-1), -1).__dlpack__(**options)

    def __array_wrap__(
        self, array: np.ndarray, context: Any = None, return_scalar: bool = False
    ) -> Any:
        return array[()] if return_scalar else np.asarray(array)  # a comparison is no status


def _kept(words: Any, vocabulary: tuple[str, ...]) -> Any:
    if isinstance(words, str):
        return _lasting(words)
    array = words.view(_Words)
    array.vocabulary = vocabulary
    return array


def report(
    certificate: Certificate, desired: np.ndarray, labels: tuple[str, ...]
) -> dict[str, Any]:
    """The content of `info["safety"]`."""
    return {
        "action": certificate.action,
        "desired_action": desired,
        "intervened": certificate.intervened,
        "status": _kept(certificate.status, STATUSES),
        "h": certificate.h,
        "margin": certificate.margin,
        "residual": certificate.residual,
        "barrier": _kept(certificate.barrier, labels),
    }
