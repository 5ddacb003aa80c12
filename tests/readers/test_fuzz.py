"""Damaged files end in a result or a clean error. TAFELWERK_FUZZ_RUNS sets the number of runs for each sample."""

import io
import os
import random
import re
import zipfile

import polars as pl
import pytest
from readers.samples import EUROSTAT, GENESIS, HMD, SELECT_XTBML, TABLES
from readers.saving import as_gzip, as_ods, as_parquet, as_text, as_xlsx, as_zip, read_text

from tafelwerk.errors import TafelwerkError
from tafelwerk.tables import KINDS

RUNS = int(os.environ.get("TAFELWERK_FUZZ_RUNS", "60"))
WIDE = "Tafel in Promille;;;;\n;Männer;;Frauen;\nAlter;2019;2020;2019;2020\n"
WIDE += "40;1,5;1,4;0,9;0,8\n41+;1,7;-;1,1;1\nSumme;1;1;1;1\n"
FLAT = "Statistik_Code;Zeit;1_Merkmal_Label;1_Auspraegung_Code;1_Auspraegung_Label;B__Bevoelkerungsstand__Anzahl\n"
SAMPLES = {
    "experience": as_text(TABLES["experience"]),
    "records": as_text(TABLES["policies"], ";", ",", ".", lambda day: f"{day:%d/%m/%Y}"),
    "wide": WIDE,
    "hmd": HMD,
    "hmd population": HMD.replace("Death rates", "Population size").replace("2000 ", "2000-", 1),
    "genesis": GENESIS,
    "genesis flat": FLAT + "1;31.12.2019;Alter;A;unter 1 Jahr;5\n1;31.12.2020;Alter;A;unter 1 Jahr;7\n",
    "eurostat": EUROSTAT,
    "xtbml": SELECT_XTBML,
    "gzip": as_gzip(WIDE),
    "parquet": as_parquet(TABLES["period"]),
    "parquet records": as_parquet(TABLES["policies"]),
    "xlsx": as_xlsx({"2019": TABLES["period"], "2020": TABLES["period"]}),
    "xlsx records": as_xlsx({"Bestand": TABLES["policies"]}),
    "ods": as_ods(TABLES["crude"]),
}
PIECES = [
    *('"', "'", ";", ",", "\t", " ", "\n", "\r", "\0", ".", "-", "+", "%", "\u2030", "<", ">", "\ufeff", "²", "ß", "٣"),
    *("", "0", "9" * 30, "1e400", "1.234", "nan", "2020", "1990-", "110+", "1998/00", "31.12.2020", "20-24"),
    *("age", "Alter", "x", "sex", "q", "F", "m", "f", "Total", "Frauen", "year", "value", "open_age", "deaths"),
    *("birth_date", "amount", "population", "exposure", "birth_year", "^.*$", "*", "{{", "______"),
]
OPTIONS = [
    *[{}] * 30,
    *({"sex": "m"}, {"sex": "u"}, {"decimal": ","}, {"unit": "per_mille"}, {"header_row": 2}, {"sheet": "1"}),
    *({"encoding": "utf-16"}, {"delimiter": "space"}, {"columns": {"q": "value"}}, {"columns": {"age": "q"}}),
    *({"date_format": "DD/MM/YY", "century_start": 1930}, {"date_format": "excel"}, {"sex_codes": {"1": "f"}}),
]


def damaged_text(text, generator):
    for _ in range(generator.randint(1, 3)):
        parts = re.split(r"(\n)" if generator.random() < 0.3 else r"([;,\t\n<>\"]| +)", text)
        here, there = generator.randrange(len(parts)), generator.randrange(len(parts))
        match generator.randrange(8):
            case 0:
                del parts[here:]
            case 1:
                parts[here], parts[there] = parts[there], parts[here]
            case 2:
                parts.insert(here, parts[there])
            case 3:
                parts[here] += generator.choice(PIECES)
            case 4:
                parts = [generator.choice(PIECES) if part == parts[here] else part for part in parts]
            case _:
                parts[here] = generator.choice(PIECES)
        text = "".join(parts)
    return text


def damaged(content, generator):
    if isinstance(content, str):
        return damaged_text(content, generator).encode(generator.choice(["utf-8"] * 5 + ["cp1252"]), "replace")
    if content.startswith(b"PK") and generator.random() < 0.7:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = {name: archive.read(name).decode() for name in archive.namelist()}
        name = generator.choice([name for name in members if re.search(r"sheet\d|Strings|content", name)])
        return as_zip({**members, name: damaged_text(members[name], generator)})
    here = generator.randrange(len(content))
    return content[:here] + generator.choice([b"", generator.randbytes(2) + content[here + 2 :]])


@pytest.mark.parametrize("sample", SAMPLES)
def test_results_or_clean_errors_only(tmp_path, sample):
    assert read_text(tmp_path, SAMPLES[sample], name="demo_pjan").frame.height
    refusals = 0
    for run in range(RUNS):
        generator = random.Random(f"{sample} {run}")
        content = damaged(SAMPLES[sample], generator)
        kind = generator.choice([None] * 40 + [*KINDS, "policies"])
        try:
            reading = read_text(tmp_path, content, kind, name="demo_pjan", **generator.choice(OPTIONS))
        except TafelwerkError as error:
            assert "demo_pjan" in str(error), (run, content)
            refusals += 1
        except BaseException as error:
            error.add_note(f"run {run}, kind {kind}: {content!r}")
            raise
        else:
            assert len(reading.lines) == reading.frame.height > 0, (run, content)
            assert all(column.is_finite().all() for column in reading.frame if column.dtype == pl.Float64), (
                run,
                content,
            )
    assert refusals
