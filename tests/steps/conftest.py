import numpy as np
import polars as pl
import pytest
from support import derive


@pytest.fixture
def study(tmp_path):
    """Work out steps, given as TOML, on frames. Each keyword names a source: (kind, frame, further keys)."""

    def build(steps, **sources):
        recipe = "".join(
            f'[sources.{name}]\nkind = "{kind}"\nfile = "{name}.csv"\npublish = true\n{"".join(keys)}\n'
            for name, (kind, _, *keys) in sources.items()
        )
        files = {f"{name}.csv": source[1] for name, source in sources.items()}
        return derive(tmp_path, recipe + "\n".join(line.strip() for line in steps.splitlines()), files)

    return build


@pytest.fixture
def experience():
    """A source with Poisson deaths on a grid. `hazard` takes the grid's columns; no seed gives the mean deaths."""

    def draw(hazard, exposure, seed=None, **axes):
        grid = dict(zip(axes, (each.ravel() for each in np.meshgrid(*map(list, axes.values()))), strict=True))
        mean = exposure * hazard(**grid)
        deaths = mean if seed is None else np.random.default_rng(seed).poisson(mean)
        frame = pl.DataFrame({**grid, "exposure": np.full(mean.size, float(exposure)), "deaths": deaths})
        return "experience", frame, 'exposure = "central"\n'

    return draw


@pytest.fixture
def failed():
    return lambda outcome: {check.name: check.message for check in outcome.checks if not check.passed}
