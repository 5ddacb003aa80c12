"""An input file, known by its content."""

import re
import urllib.parse
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from tafelwerk.errors import TafelwerkError

#: What a file is to its source: the data, or the file of the key `claims` or `prepare`.
Role = Literal["data", "claims", "prepare"]
_PARTITION = re.compile(r"(?<![^/\\])(\w[^/\\=]*)=([^/\\]*)(?=[/\\])")


@dataclass(frozen=True)
class Delivery:
    """`name` is what the user calls the file; `path` holds its bytes and does not change during a run."""

    name: str
    path: Path
    sha256: str
    role: Role = "data"

    @property
    def partitions(self) -> dict[str, str]:
        """The columns that Hive folders such as `product=A/` stand for."""
        pairs = (map(urllib.parse.unquote, pair) for pair in _PARTITION.findall(self.name))
        return {key: "" if value == "__HIVE_DEFAULT_PARTITION__" else value for key, value in pairs}

    @property
    def whole(self) -> str:
        """The name of the Hive folder that the file is a piece of, or else its own."""
        first = _PARTITION.search(self.name)
        return (self.name[: first.start()] or "./") if first else self.name

    @property
    def identity(self) -> str:
        """Equal for files that hold the same rows."""
        return "/".join([self.sha256, *(f"{key}={value}" for key, value in self.partitions.items())])


class DeliveryError(TafelwerkError):
    """An error that lies in one delivery."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name
