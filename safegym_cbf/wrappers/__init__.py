"""Gymnasium wrappers."""

from safegym_cbf.wrappers.hold_action import HoldAction
from safegym_cbf.wrappers.safety_filter import SafetyFilter
from safegym_cbf.wrappers.vector_safety_filter import VectorSafetyFilter

__all__ = ["HoldAction", "SafetyFilter", "VectorSafetyFilter"]
