"""Models of intermittent demand, from statsforecast. They all forecast the mean."""

from typing import Any

from pydantic import Field

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.models.local.statistical import StatsforecastModel
from flockcast.task import Task


class DemandModel(StatsforecastModel):
    def build(self, models: Any) -> Any:
        raise NotImplementedError

    def history(self, task: Task) -> int:
        return 1000

    def forecast_series(self, batch: Batch, row: int, task: Task) -> Array:
        return self.build(self.library()).forecast(y=batch.series(row), h=task.horizon)["mean"]


class Croston(DemandModel):
    """Croston's method with the bias correction of Syntetos and Boylan (2005)."""

    def build(self, models: Any) -> Any:
        return models.CrostonSBA()


class Tsb(DemandModel):
    """Teunter, Syntetos and Babai (2011): the chance of demand decays while there is none."""

    demand_rate: float = Field(0.1, gt=0, le=1)
    chance_rate: float = Field(0.1, gt=0, le=1)

    def build(self, models: Any) -> Any:
        return models.TSB(self.demand_rate, self.chance_rate)


class Adida(DemandModel):
    """Smoothing of sums over the mean interval between demands (Nikolopoulos et al. 2011)."""

    def build(self, models: Any) -> Any:
        return models.ADIDA()


class Imapa(DemandModel):
    """The same, averaged over every shorter interval too (Petropoulos and Kourentzes 2015)."""

    def build(self, models: Any) -> Any:
        return models.IMAPA()
