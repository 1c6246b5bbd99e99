"""What a checkpoint's manifest and policy may hold."""

from typing import Any

import numpy as np

from safegym_cbf.safety.model_files.arrays import (
    ANY,
    COUNT,
    NOT_NEGATIVE,
    POSITIVE,
    Span,
    find_fault,
)

LONGEST_HOLD = 1_000_000  # steps: nearly three hours on one action
# Adam moves a weight by about 1e-3 at a time, so no run gets this far.
WEIGHT = Span(-1e9, 1e9)
_RUNAWAY_MEAN = 1e6  # the least that a state which overflowed leaves in its mean
_CURVE_COLUMNS, _RETURN_COLUMN = 6, 1
_BOUND = Span(-float(np.finfo(np.float32).max) / 2, float(np.finfo(np.float32).max) / 2)
_SETTINGS = {
    "env": str,
    "algo": str,
    "seed": int,
    "method": str | None,
    "penalty": object,
    "hold": int,
    "env_settings": dict,
}
_MANIFEST = {"settings": dict, "steps": int, "totals": dict, "curve": list}


def _fault_in_types(label: str, values: dict[str, Any], kinds: dict[str, Any]) -> str | None:
    for name, kind in kinds.items():
        if name not in values:
            return f"{label} lacks {name!r}"
        if not isinstance(values[name], kind):
            return f"{name!r} in {label} cannot be {values[name]!r:.40}"
    return None


def _fault_in_count(label: str, value: Any, span: Span = COUNT) -> str | None:
    if type(value) is int and span.low <= value <= span.high:
        return None
    return f"{label} is {value!r:.40}, not a whole number from {span.low} to {span.high:,}"


def _fault_in_curve(rows: list[Any]) -> str | None:
    try:
        curve = np.array(rows) if rows else np.zeros((0, _CURVE_COLUMNS))
    except ValueError:
        return "the curve has rows of different lengths"
    # The return of a run that diverged may be anything.
    return find_fault(
        "the curve", curve, (None, _CURVE_COLUMNS), Span(is_finite=False)
    ) or find_fault("a count in the curve", np.delete(curve, _RETURN_COLUMN, axis=1), span=COUNT)


def fault_in_manifest(manifest: dict[str, Any]) -> str | None:
    """Half a sentence on the first fault, if there is one."""
    if fault := _fault_in_types("the manifest", manifest, _MANIFEST):
        return fault
    settings = manifest["settings"]
    if fault := _fault_in_types("the settings", settings, _SETTINGS):
        return fault
    if settings["algo"] not in ("ppo", "sac"):
        return f"algo is {settings['algo']!r:.40}, not 'ppo' or 'sac'"
    faults = [
        _fault_in_count("hold", settings["hold"], Span(1, LONGEST_HOLD)),
        _fault_in_count("steps", manifest["steps"]),
        *(_fault_in_count(f"the total of {name}", n) for name, n in manifest["totals"].items()),
        _fault_in_curve(manifest["curve"]),
    ]
    return next(filter(None, faults), None)


def without_overflow(spread: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """A spread or variance, but for its infinities from a plant that ran away unfiltered."""
    if spread.shape != mean.shape or spread.dtype.kind != "f":
        return spread
    return np.where(np.isposinf(spread) & (np.abs(mean) > _RUNAWAY_MEAN), 1.0, spread)


def fault_in_policy(arrays: dict[str, np.ndarray]) -> str | None:
    """Half a sentence on the first fault. Each layer must take what the one before it gives."""
    depth = max(sum(name.startswith(part) for name in arrays) for part in ("weight.", "bias.")) or 1
    layers = [(f"weight.{k}", f"bias.{k}") for k in range(depth)]
    for name in ("mean", "spread", "low", "high", *(name for layer in layers for name in layer)):
        if name not in arrays or not arrays[name].size:
            return f"the policy lacks {name}"
    arrays = arrays | {"spread": without_overflow(arrays["spread"], arrays["mean"])}
    size = arrays["mean"].size
    wanted: dict[str, tuple[tuple[int, ...], Span]] = {
        "mean": ((size,), ANY),
        "spread": ((size,), POSITIVE),
    }
    for weight, bias in layers:
        inputs, size = size, arrays[bias].size
        wanted |= {bias: ((size,), WEIGHT), weight: ((size, inputs), WEIGHT)}
    wanted |= {"low": ((size,), _BOUND), "high": ((size,), _BOUND)}
    for start in {name.rpartition(".")[0] for name in arrays if name.startswith("wrapper.")}:
        if lacking := [f for f in ("mean", "var", "count") if f"{start}.{f}" not in arrays]:
            return f"the policy lacks {start}.{lacking[0]}"
        mean, variance = arrays[f"{start}.mean"], f"{start}.var"
        arrays[variance] = without_overflow(arrays[variance], mean)
        wanted |= {f"{start}.mean": (mean.shape, ANY), variance: (mean.shape, NOT_NEGATIVE)}
        wanted[f"{start}.count"] = ((1,), NOT_NEGATIVE)
    for name, (shape, span) in wanted.items():
        if fault := find_fault(f"the policy's {name}", arrays[name], shape, span):
            return fault
    return "the policy's low is above its high" if (arrays["low"] > arrays["high"]).any() else None
