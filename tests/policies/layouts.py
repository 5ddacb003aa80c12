"""One portfolio written in a random layout, with the flags that a user would think of at first."""

import random
from datetime import date

from policies.extracting import DAY, END, known_on, portfolio, write

ROLES = ("policy_id", "sex", "birth_date", "entry_date", "amount", "status", "exit_date")
ROLES += ("death_date", "lapse_date", "expiry_date")
HEADERS = {
    "English": "Policy No,Gender,DOB,Issue date,Sum assured,Status,End date,Date of death,Surrender date,Maturity date",
    "German": "VSNR,Geschlecht,Geburtsdatum,Beginn,Summe,Zustand,Abgang,Sterbedatum,Stornodatum,Ablauf",
    "French": "Contrat,Sexe,Naissance,Date d'effet,Capital,Statut,Sortie,Date de décès,Date de rachat,Date de terme",
    "meaningless": ",".join(f"F{n}" for n in range(10)),
}
STATUSES = {
    "English": ("In force", "Deceased", "Surrendered", "Matured"),
    "German": ("aktiv", "Tod", "Storno", "Ablauf"),
    "French": ("en cours", "décès", "rachat", "échu"),
    "meaningless": ("1", "4", "2", "3"),
}
FORMS = {
    "iso": "{:%Y-%m-%d}".format,
    "dots": "{:%d.%m.%Y}".format,
    "us": "{:%m/%d/%Y}".format,
    "compact": "{:%Y%m%d}".format,
    "number": lambda day: int(f"{day:%d%m%Y}"),
    "db2": "{:%Y-%m-%d}-00.00.00.000000".format,
    "excel": lambda day: (day - date(1899, 12, 30)).days,
    "sas": lambda day: (day - date(1960, 1, 1)).days,
}
MARKERS = {
    "iso": ["0001-01-01", "1900-01-01", "9999-12-31", "1753-01-01", "NULL"],
    "dots": ["31.12.9999", "00.00.0000", "01.01.1900", "99.99.9999"],
    "us": ["12/31/2999", "01/01/0001"],
    "compact": ["99999999", "0", "19000101"],
    "number": ["0", "31129999"],
    "db2": ["0001-01-01-00.00.00.000000"],
    "excel": ["2958465"],
    "sas": ["."],
}


def _events(kind, p):
    """The columns that tell how a policy ended. Under another role's header, a column does not mean what it says."""

    def only(status):
        return p["exit_date"] if p["status"] == status else None

    booked = p["exit_date"] and p["exit_date"] + (p["status"] == "death") * 45 * DAY
    apart = {"death_date": only("death"), "lapse_date": only("lapse"), "expiry_date": p["term"]}
    return {
        "one exit": {"status": p["status"], "exit_date": p["exit_date"]},
        "apart": apart,
        "apart, with status": {"status": p["status"], **apart},
        "booked later": {"status": p["status"], "exit_date": booked, "death_date": only("death")},
        "no status": {"exit_date": None if only("death") else p["exit_date"], "death_date": only("death")},
        "contract's end": {"status": p["status"], "exit_date": p["term"], "Changed": p["exit_date"]},
        "lapses undated": {"status": p["status"], "exit_date": only("death") or only("expiry")},
    }[kind]


KINDS = ("one exit", "apart", "apart, with status", "booked later", "no status", "contract's end", "lapses undated")


def random_layout(seed, folder):
    """The true policies, the arguments of `expose`, and whether these tell all that it needs to know."""
    rng = random.Random(seed)
    truth = portfolio(seed, rng.choice([200, 400]))
    language, form, kind = rng.choice(list(HEADERS)), rng.choice(list(FORMS)), rng.choice(KINDS)
    marker = rng.choice(["", *MARKERS[form]])
    headers = dict(zip(ROLES, HEADERS[language].split(","), strict=True))
    words = dict(zip(("active", "death", "lapse", "expiry"), STATUSES[language], strict=True))
    pieces = [truth] if rng.random() < 0.6 else [truth[::2], truth[1::2]]
    if early := rng.random() < 0.25:
        pieces[-1] = known_on(END - rng.choice([270, 366, 731]) * DAY, pieces[-1])
    files = []
    for number, piece in enumerate(pieces):
        rows = [{role: p[role] for role in ROLES[:5]} | _events(kind, p) for p in piece]
        cells = [
            {
                headers.get(role, role): FORMS[form](value)
                if isinstance(value, date)
                else words.get(value, value or marker)
                for role, value in row.items()
            }
            for row in rows
        ]
        files.append(write(folder / f"{seed}-{number}.csv", cells, delimiter=rng.choice(",;\t")))
    flags = ["--death", words["death"]] * ("status" in rows[0])
    # Half of the users name only what they must, and so overlook a column.
    careless = language == "meaningless" and rng.random() < 0.5
    overlooked = {rng.choice(["death_date", "lapse_date", "expiry_date"])} & {*rows[0]} if careless else set()
    if language == "meaningless":
        flags += [
            part for r in ROLES if r in rows[0] and r not in overlooked for part in ("--map", f"{r}={headers[r]}")
        ]
    complete = not early and not overlooked and kind in KINDS[:5] and form != "sas"
    return truth, [*files, *flags], complete, f"{language}, {form}, {marker!r}, {kind}, early {early}, {overlooked}"
