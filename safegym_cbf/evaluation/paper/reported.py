"""The figures that Pan et al. report in Tables I to III, for comparison with ours.

A cell is (h_min, h_neg in %, Avg.Dist, Avg.sDist, S.sDist.Var).
"""

RESIDUALS = ("Attractive", "Repulsive", "Time-varying")

_TABLE_I = {
    "HOCBF, no residual": [(0.09, 0.0, 0.07, 0.01, 2.02e-10)] * 3,
    "HOCBF": [
        (-1.42, 95.8, 0.27, 0.25, 8.20e-11),
        (2.34, 0.0, 0.42, 0.37, 5.64e-10),
        (-2.78, 44.7, 0.45, 0.39, 0.18),
    ],
    "aCBF, tuned": [
        (-0.12, 93.0, 0.06, 0.01, 9.89e-6),
        (-0.10, 89.5, 0.07, 0.01, 9.89e-6),
        (-1.98, 49.7, 0.27, 0.23, 0.06),
    ],
    "aCBF, Γ = 1": [
        (-1.50, 92.6, 0.19, 0.15, 1.63e-3),
        (13.31, 0.0, 1.49e9, 2.97e9, 4.69e19),
        (-6.98, 0.0, 1.47e6, 2.94e6, 3.74e13),
    ],
    "aCBF, constant Y": [
        (-0.93, 95.1, 0.19, 0.16, 1.44e-6),
        (0.84, 0.0, 0.24, 0.18, 5.29e-6),
        (-2.65, 45.4, 0.41, 0.36, 0.16),
    ],
    "node, online": [
        (-0.87, 46.8, 0.07, 0.02, 3.93e-4),
        (-1.61, 37.7, 0.13, 0.03, 9.74e-4),
        (-2.98, 52.3, 0.20, 0.04, 2.29e-3),
    ],
    "node, offline": [
        (0.01, 0.0, 0.06, 0.01, 1.45e-5),
        (0.01, 0.0, 0.06, 0.01, 1.62e-5),
        (-0.91, 68.5, 0.10, 0.05, 3.11e-3),
    ],
}

_TABLE_III = {
    "HOCBF, no wind": (0.03, 0.0, 6.46e-2, 6.39e-2, 1.02e-4),
    "HOCBF": (-0.34, 31.1, 9.03e-2, 8.30e-2, 7.61e-3),
    "aCBF, state Y": (-0.23, 47.2, 4.68e-2, 4.76e-2, 3.26e-3),
    "aCBF, constant Y": (-0.22, 45.4, 4.49e-2, 4.53e-2, 2.90e-3),
    "node, online": (-0.55, 35.3, 7.08e-2, 4.29e-2, 2.49e-3),
    "node, offline": (-0.24, 15.9, 4.44e-2, 4.17e-2, 1.34e-3),
}

FAN = "Fan"
CELLS = {
    (scenario, row): cell
    for row, cells in _TABLE_I.items()
    for scenario, cell in zip(RESIDUALS, cells, strict=True)
} | {(FAN, row): cell for row, cell in _TABLE_III.items()}

# Table II: (control step, training round) in milliseconds.
RUNTIMES = {
    "node, width 16": (1.36, 550.0),
    "node, width 64": (2.35, 1330.0),
    "aCBF, 0.5 s of history": (9.93, None),
    "aCBF, 5 s of history": (32.40, None),
    "aCBF, 10 s of history": (50.81, None),
}
