"""An input file, known by its content."""

from dataclasses import dataclass
from pathlib import Path

from tafelwerk.errors import TafelwerkError


@dataclass(frozen=True)
class Delivery:
    """`name` is what the user calls the file; `path` holds its bytes and does not change during a run."""

    name: str
    path: Path
    sha256: str


class DeliveryError(TafelwerkError):
    """An error that lies in one delivery."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name
