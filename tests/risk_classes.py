"""A portfolio whose risk factors are known and confounded: term cover has low mortality, but many smokers."""

import numpy as np
import polars as pl
from support import ROOT

from tafelwerk import Table

TRUTH = {("sex", "m"): 1.6, ("smoker", "yes"): 2.0, ("product", "term"): 0.7, ("year", "+1"): 0.98}
MODEL = {
    "factors": ["sex", "smoker", "product"],
    "linear": ["year"],
    "base": {"sex": "f", "smoker": "no", "product": "endowment", "year": 2020},
}


def base_hazard(age):
    """Makeham's law with an accident hump, which no straight line follows."""
    return 2e-4 + 1.5e-5 * np.exp(0.095 * age) + 4e-4 * np.exp(-(((age - 22) / 6) ** 2))


def cells(deaths, seed=None, *, extra=lambda frame: 1.0, **further):
    """Cells that expect about this many deaths. No seed gives the mean deaths; `extra` multiplies the hazard."""
    axes = {"sex": ["m", "f"], "age": range(20, 86), "year": range(2016, 2025), "smoker": ["no", "yes"]}
    frame = pl.DataFrame({"product": ["endowment", "term"]})
    for name, values in (axes | further).items():
        frame = frame.join(pl.DataFrame({name: list(values)}), how="cross", maintain_order="left_right")
    age, year = frame["age"].to_numpy(), frame["year"].to_numpy()
    man, smoker, term = ((frame[name] == level).to_numpy() for name, level in list(TRUTH)[:3])
    smoking = np.where(term, 0.7, 0.1) + 0.1 * man
    lives = np.exp(-(((age - np.where(term, 45, 55)) / 16) ** 2)) * np.where(smoker, smoking, 1 - smoking)
    lives = lives * np.where(term, 1.15 ** (year - 2020.0), 1)
    hazard = base_hazard(age) * 1.6**man * 2.0**smoker * 0.7**term * 0.98 ** (year - 2020.0) * extra(frame)
    exposure = lives * deaths / (lives @ hazard)
    mean = exposure * hazard
    return frame.with_columns(
        exposure=exposure, deaths=mean if seed is None else np.random.default_rng(seed).poisson(mean)
    )


def experience(frame):
    return Table("experience", frame, meta={"exposure": "central"})


def rows(frame):
    return {(row["term"], row["level"]): row for row in frame.to_dicts()}


#: Years lived by sex, in Tabelle 1 of the derivation of DAV 2006 HUR. The mean age and its spread are assumed.
LINES = {"accident": ({"m": 68_197, "f": 150_181}, 80, 6.5), "liability": ({"m": 16_567, "f": 13_307}, 52, 18)}


def lines_of_business(ratio, seed):
    """Two lines of very different ages on the second order of DAV 2006 HUR, with liability at `ratio` times that."""
    truth = pl.read_csv(ROOT / "pipelines" / "dav2006hur" / "second_order.csv").filter(pl.col("age") <= 100)
    frames, rng = [], np.random.default_rng(seed)
    for line, (years, middle, spread) in LINES.items():
        for sex, total in years.items():
            x, q = truth.filter(sex=sex)["age", "q"].to_numpy().T
            shape = np.exp(-(((x - middle) / spread) ** 2) / 2) * (x >= (65 if line == "accident" else 0))
            exposure = total * shape / shape.sum()
            deaths = rng.poisson(-exposure * np.log1p(-q) * (ratio if line == "liability" else 1))
            frames.append(
                pl.DataFrame({"sex": sex, "line": line, "age": x.astype(int), "exposure": exposure, "deaths": deaths})
            )
    return pl.concat(frames).filter(pl.col("exposure") > 0)
