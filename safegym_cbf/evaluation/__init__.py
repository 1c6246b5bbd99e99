"""Running, logging, fitting and comparing filters."""

from safegym_cbf.evaluation.benchmark import benchmark
from safegym_cbf.evaluation.log_reader import Columns, read_log
from safegym_cbf.evaluation.log_writer import RecordLog
from safegym_cbf.evaluation.offline import fit
from safegym_cbf.evaluation.rollout import rollout

__all__ = ["Columns", "RecordLog", "benchmark", "fit", "read_log", "rollout"]
