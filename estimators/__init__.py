"""Estimators: from data to a `Model`."""

from estimators import forgetting
from estimators.batch.box_jenkins import BoxJenkinsFit, riv
from estimators.batch.dynamic_smoothing import smooth_darx, smooth_dtf
from estimators.batch.structure_search import search_structure
from estimators.models.model import Model
from estimators.models.model_matrix import ModelMatrix
from estimators.recursive.audix import Audi, Audix
from estimators.recursive.dynamic import Darx, Dtf
from estimators.recursive.ekf import Ekf
from estimators.recursive.estimator import Estimator, Innovation
from estimators.recursive.lms import Lms
from estimators.recursive.peterka import Peterka, PeterkaBank
from estimators.recursive.peterka_forecast import Forecast
from estimators.recursive.peterka_noise import moving_average_covariances
from estimators.recursive.recursive_riv import RecursiveRiv
from estimators.recursive.rls import Rls
from estimators.recursive.time_variable import Trajectory, kalman_filter, kalman_smoother
from estimators.recursive.walk import Walk

__all__ = [
    "Audi",
    "Audix",
    "BoxJenkinsFit",
    "Darx",
    "Dtf",
    "Ekf",
    "Estimator",
    "Forecast",
    "Innovation",
    "Lms",
    "Model",
    "ModelMatrix",
    "Peterka",
    "PeterkaBank",
    "RecursiveRiv",
    "Rls",
    "Trajectory",
    "Walk",
    "forgetting",
    "kalman_filter",
    "kalman_smoother",
    "moving_average_covariances",
    "riv",
    "search_structure",
    "smooth_darx",
    "smooth_dtf",
]
