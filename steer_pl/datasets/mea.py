"""Cortical cultures under repeated electrical stimulation.

Isomura, Kotani, Jimbo and Friston (2023), Nat Commun 14, 4547. The data are theirs, under GPL-3.0.
"""

from pathlib import Path
from typing import Any, Literal

import numpy as np

from steer_pl.data.dataset import SessionData
from steer_pl.data.recordings import Recordings
from steer_pl.data.truth import GroundTruth
from steer_pl.errors import SteerError

SOURCE = "https://raw.githubusercontent.com/takuyaisomura/reverse_engineering/a3c7e78c7e1212e7d792c8487f1de0351909db9c/invitro"
CHECKSUMS = {
    "bic": "21824a2b09977401b4f9065820ea2f98b16eb82ce8351e405c8eaf734d7d91e9",
    "mix0": "45a56cd147c76c854c0eec48fd58645c76205edd1e7b06ff2d76640f2d7ac072",
}
BESIDE_CHECKOUT = Path("../shared/data/mea")
SESSION_STEPS = 256


class Mea(SessionData):
    """Isomura et al.'s stimulated cultures.

    Args:
        path: Folder with response_data_<condition>.mat. Null: a copy beside the checkout, else a download.
        condition: Which experiment.
        culture: Which of its cultures, from 1. Null: all of them, as a cohort.
    """

    def __init__(
        self,
        path: str | None = None,
        condition: Literal["bic", "mix0"] = "bic",
        culture: int | None = 1,
        **data: Any,
    ) -> None:
        super().__init__(**data)
        self.path, self.condition, self.culture = path, condition, culture

    def read(self) -> tuple[Recordings, GroundTruth]:
        import pooch
        from scipy.io import loadmat

        file = self._file()
        if pooch.file_hash(str(file)) != CHECKSUMS[self.condition]:
            raise SteerError(f"{file} differs from the published file. Fetch it again, or use --config recordings.")
        cultures = loadmat(file, simplify_cells=True)[f"data_{self.condition}"]
        if self.culture is not None and not 1 <= self.culture <= len(cultures):
            raise SteerError(f"{file} has cultures 1 to {len(cultures)}. Change --data.culture.")
        chosen = cultures if self.culture is None else [cultures[self.culture - 1]]
        responses, pulses = (
            np.concatenate([one[key].reshape(-1, SESSION_STEPS, one[key].shape[1]) for one in chosen]) for key in "ro"
        )
        names = [f"culture {place}" for place, one in enumerate(chosen, 1) for _ in one["r"][::SESSION_STEPS]]
        recordings = Recordings(
            responses,
            pulses,
            subjects=names if self.culture is None else None,
            channel_names=[f"electrode_{index + 1}" for index in range(responses.shape[-1])],
            stimulus_names=[f"site_{index + 1}" for index in range(pulses.shape[-1])],
            units="spikes per pulse",
        )
        return recordings, GroundTruth()

    def _file(self) -> Path:
        import pooch
        import requests

        name = f"response_data_{self.condition}.mat"
        if self.path is not None:
            file = Path(self.path) / name if Path(self.path).is_dir() else Path(self.path)
            if not file.is_file():
                raise SteerError(f"{file} does not exist. Point --data.path at the folder that holds {name}.")
            return file
        if (BESIDE_CHECKOUT / name).is_file():
            return BESIDE_CHECKOUT / name
        try:
            fetch = pooch.HTTPDownloader(timeout=10)
            return Path(
                pooch.retrieve(
                    f"{SOURCE}/{name}",
                    CHECKSUMS[self.condition],
                    name,
                    self.cache_dir / "mea",
                    downloader=fetch,
                )
            )
        except (requests.RequestException, ValueError) as error:
            raise SteerError(
                f"{SOURCE}/{name} could not be downloaded intact ({type(error).__name__}). Check the "
                "connection, or fetch it by hand and give its folder as --data.path."
            ) from error
