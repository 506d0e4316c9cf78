"""What single rows and groups do to a fit."""

from jglmm.models.outliers.influence import Influence, influence
from jglmm.models.outliers.path import OutlierPath, outlier_path

__all__ = ["Influence", "OutlierPath", "influence", "outlier_path"]
