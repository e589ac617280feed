"""The base of everything that an agent stores in its state folder."""

from typing import Literal

from pydantic import BaseModel, ConfigDict


class VersionedState(BaseModel):
    model_config = ConfigDict(
        frozen=True,
        allow_inf_nan=False,
        defer_build=True,
        ser_json_bytes="hex",
        val_json_bytes="hex",
    )

    format: Literal[1] = 1
