"""Controllers: from a `Model` to a control law."""

from controllers.law import DesignError, Law, Limits, PidGains
from controllers.polynomial.box_jenkins import BoxJenkinsFilter, extended_nmss
from controllers.polynomial.controller import Controller
from controllers.polynomial.nmss import nmss
from controllers.polynomial.pid_tuning import pid
from controllers.polynomial.pip import pip_lq, pip_poles
from controllers.polynomial.placement import pole_placement
from controllers.polynomial.variance import generalised_minimum_variance, minimum_variance
from controllers.robustness import Margins, margins
from controllers.state_space.controller import MultivariableController

__all__ = [
    "BoxJenkinsFilter",
    "Controller",
    "DesignError",
    "Law",
    "Limits",
    "Margins",
    "MultivariableController",
    "PidGains",
    "extended_nmss",
    "generalised_minimum_variance",
    "margins",
    "minimum_variance",
    "nmss",
    "pid",
    "pip_lq",
    "pip_poles",
    "pole_placement",
]
