"""Running, logging, fitting and comparing filters."""

from safegym_cbf.evaluation.offline import fit
from safegym_cbf.evaluation.own_run import run
from safegym_cbf.evaluation.paper.benchmark import benchmark
from safegym_cbf.evaluation.rollout import rollout
from safegym_cbf.logs.reader import Columns, read_log
from safegym_cbf.logs.writer import RecordLog

__all__ = ["Columns", "RecordLog", "benchmark", "fit", "read_log", "rollout", "run"]
