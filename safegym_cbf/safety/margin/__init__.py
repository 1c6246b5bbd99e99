"""The margin by which each constraint is tightened, calibrated from the filter's own errors."""
