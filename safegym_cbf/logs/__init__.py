"""Reading and writing CSV logs. The public names are in `safegym_cbf.evaluation`."""
