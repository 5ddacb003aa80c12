"""Where things are on the start page and in Dagster, for the links from each to the other."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from urllib.parse import quote

HOST = "127.0.0.1"
#: The name of the code location under `tafelwerk ui`.
LOCATION = "tafelwerk"
#: The environment variable that tells the code location the start page's address.
START_PAGE = "TAFELWERK_START_PAGE"
#: Stands for the newest release's number in an address, as `approved` does for the approved one's.
NEWEST = "newest"
WORKBOOK = "tables.xlsx"


def study_path(study: str) -> str:
    return f"/studies/{quote(study, safe='', errors='replace')}"


def file_path(study: str, release: int | str, name: str) -> str:
    return f"{study_path(study)}/{release}/{name}"


def job_name(study: str, act: str = "refresh") -> str:
    """A study has the jobs `refresh`, `approve` and `try`."""
    return f"{act}_{study}"


@dataclass(frozen=True)
class Dagster:
    address: str

    def assets(self, study: str) -> str:
        return f"{self.address}/locations/{LOCATION}/asset-groups/{study}"

    def run(self, run_id: str) -> str:
        return f"{self.address}/runs/{run_id}"

    def _launchpad(self, study: str, act: str, lines: Iterable[str]) -> str:
        config = "".join(f"{line}\n" for line in lines)
        job = f"{self.address}/locations/{LOCATION}/jobs/{job_name(study, act)}"
        return f"{job}/playground/setup?config={quote(config, safe='')}"

    def approval(self, study: str, release: int, checks: Iterable[str]) -> str:
        """The Launchpad with this release's number, and a blank for each thing that the approver must say."""
        reasons = [f'  {json.dumps(key)}: ""' for key in checks]
        return self._launchpad(
            study, "approve", [f"release: {release}", 'by: ""', 'note: ""', *["reasons:"] * bool(reasons), *reasons]
        )

    def trial(self, study: str) -> str:
        example = "# For example, set: [steps.first_order.error=0.15]"
        return self._launchpad(study, "try", [example, "set: []", "against: newest"])
