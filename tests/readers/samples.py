"""One small table of each kind, and made-up figures in the offices' formats."""

from datetime import date


def by_sex(header, men, women):
    return [header, *(["m", *row] for row in men), *(["f", *row] for row in women)]


TABLES = {
    "experience": by_sex(
        ["sex", "age", "exposure", "deaths"],
        [[40, 1234567.5, 1300.0], [41, 987.25, 2.0], [42, 1234.0, 0.0]],
        [[40, 20433.75, 11.0], [41, 1500.125, 1.0], [42, 800.0, 3.0]],
    ),
    "stocks": by_sex(
        ["sex", "age", "year", "lives", "deaths"],
        [[60, 2019, 12000.0, 95.0], [60, 2020, 11850.5, 101.0]],
        [[60, 2019, 9000.0, 40.0], [60, 2020, 990.0, 4.0]],
    ),
    "crude": by_sex(
        ["sex", "age", "exposure", "deaths", "q"],
        [[40, 2000.0, 3.0, 0.0015], [41, 1000.0, 2.0, 0.002]],
        [[40, 4000.0, 1.0, 0.00025], [41, 500.0, 0.0, 0.0]],
    ),
    "period": by_sex(
        ["sex", "age", "q"],
        [[0, 0.0041234567890123], [1, 0.00003125], [2, 1.0]],
        [[0, 0.003], [1, 0.00025], [2, 1.0]],
    ),
    "generation": by_sex(
        ["sex", "birth_year", "age", "q"],
        [[1955, 65, 0.012], [1955, 66, 0.0131], [1956, 65, 0.0118], [1956, 66, 0.0129]],
        [[1955, 65, 0.006], [1955, 66, 0.0066], [1956, 65, 0.0059], [1956, 66, 0.0065]],
    ),
    "select": by_sex(
        ["sex", "policy_year", "age", "q"], [[1, 40, 0.0007], [2, 40, 0.001]], [[1, 40, 0.0004], [2, 40, 0.0006]]
    ),
    "trend": by_sex(["sex", "age", "F"], [[60, 0.021], [61, -0.0005]], [[60, 0.018], [61, 0.0175]]),
    "margin": by_sex(["sex", "age", "margin"], [[60, 0.34], [61, 0.3]], [[60, 0.18], [61, 0.2]]),
    "age_shift": by_sex(["sex", "birth_year", "shift"], [[1950, 2], [1951, -1]], [[1950, 0], [1951, -3]]),
    "portfolio": by_sex(["sex", "age", "lives"], [[30, 3119.5], [31, 12000.0]], [[30, 2739.0], [31, 950.0]]),
    "population": by_sex(
        ["sex", "age", "year", "q", "m"],
        [[70, 2019, 0.0221, 0.02235], [70, 2020, 0.0233, 0.02358]],
        [[70, 2019, 0.0123, 0.01238], [70, 2020, 0.0126, 0.01268]],
    ),
    "policies": [
        ["policy_id", "sex", "birth_date", "entry_date", "exit_date", "status", "amount"],
        ["007", "m", date(1960, 7, 1), date(2016, 2, 29), None, "active", 1234567.5],
        ["0120", "f", date(1952, 2, 29), date(2010, 5, 10), date(2019, 2, 28), "death", 1000.0],
        ["A-3", "f", date(1931, 12, 31), date(2003, 1, 2), date(2020, 11, 1), "lapse", 250.25],
    ],
}

HMD = """Ruritania, Death rates (period 1x1), \tLast modified: 01 Jan 2020;  Methods Protocol: v6 (2017)

  Year          Age             Female            Male           Total
  2000           0             0.004000        0.005000        0.004500
  2000           1             0.000300               .        0.000350
  2000           2+            0.500000        0.600000        0.550000
"""

GENESIS = """Tabelle: 12621-0001;;
Sterbetafel (Periodensterbetafel): Ruritanien, Jahre,;;
Geschlecht, Vollendetes Alter;;
;;Sterbewahrscheinlichkeit [q(x)]
;;Ziffer
1998/00;;
männlich;0 Jahre;0,005
;1 Jahr;0,0004
weiblich;0 Jahre;0,004
;1 Jahr;-
1999/01;;
männlich;0 Jahre;0,0049
;1 Jahr;0,00039
weiblich;0 Jahre;0,0039
;1 Jahr;0,00029
__________;;
"q(x) = erste Zeile
p(x) = zweite Zeile";;
© Statistisches Bundesamt (Destatis), 2030;;
"""

EUROSTAT = (
    "freq,unit,age,sex,geo\\TIME_PERIOD\t2019 \t2020 \n"
    "A,NR,TOTAL,F,XA\t600 \t660 \n"
    "A,NR,UNK,F,XA\t0 \t0 \n"
    "A,NR,Y1,F,XA\t200 \t220 p\n"
    "A,NR,Y2,F,XA\t: \t130 bp\n"
    "A,NR,Y_LT1,F,XA\t100 \t110 \n"
    "A,NR,Y_OPEN,F,XA\t300 \t200 e\n"
)


def xtbml(*tables, name="Example - Female, ANB", content="Insured Lives Mortality"):
    """Each table is its axes' names and a dict of values, nested for two axes."""

    def values(rates):
        if not isinstance(next(iter(rates.values())), dict):
            return "<Axis>\n" + "".join(f'<Y t="{t}">{rate}</Y>\n' for t, rate in rates.items()) + "</Axis>"
        return "".join(f'<Axis t="{t}">{values(inner)}</Axis>\n' for t, inner in rates.items())

    def table(axes, rates, description=""):
        definitions = "".join(f"<AxisDef><AxisName>{axis}</AxisName></AxisDef>" for axis in axes)
        about = f"<ScalingFactor>0</ScalingFactor><TableDescription>{description}</TableDescription>{definitions}"
        return f"<Table><MetaData>{about}</MetaData><Values>{values(rates)}</Values></Table>\n"

    about = f"<ContentType>{content}</ContentType><TableName>{name}</TableName>"
    body = "".join(table(*each) for each in tables)
    return f'<?xml version="1.0"?>\n<XTbML><ContentClassification>{about}</ContentClassification>\n{body}</XTbML>'


SELECT_XTBML = xtbml(
    (["Age", "Duration"], {40: {1: 0.001, 2: 0.002}, 41: {1: 0.0011, 2: 0.0022}}), (["Age"], {42: 0.003, 43: 0.0033})
)
