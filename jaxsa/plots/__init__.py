"""Figures. Each function draws on the matplotlib axes given, or new ones, and returns them."""

from jaxsa.plots._discrete import lattice, tour
from jaxsa.plots._landscapes import cluster, contours, heatmap
from jaxsa.plots._methods import autocorrelation, prediction, schedule, thermodynamics, tuning
from jaxsa.plots._results import cells, progress, summary, trace, violins
from jaxsa.plots._studies import along, time_to_solution

__all__ = [
    "along",
    "autocorrelation",
    "cells",
    "cluster",
    "contours",
    "heatmap",
    "lattice",
    "prediction",
    "progress",
    "schedule",
    "summary",
    "thermodynamics",
    "time_to_solution",
    "tour",
    "trace",
    "tuning",
    "violins",
]
