"""The datasets. Their names are config values (`data.class_path`); the classes are otherwise private."""

from steer_pl.data.dataset import SessionData
from steer_pl.datasets.mea import Mea
from steer_pl.datasets.pd_dbs import PdDbs
from steer_pl.datasets.recorded import Recorded
from steer_pl.datasets.simulated import Bcm, BcmProtocols, Lorenz, Spiking, TaskLearning

DATASETS: dict[str, type[SessionData]] = {
    dataset.__name__: dataset for dataset in (Bcm, BcmProtocols, Lorenz, Mea, PdDbs, Recorded, Spiking, TaskLearning)
}
