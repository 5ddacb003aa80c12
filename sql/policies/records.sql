-- The records of one file in the form that every later query reads, each with the first rule that it breaks.
{% from "policies/period.sql" import band, is_remote, older_than %}
{% from "policies/relations.sql" import key_columns, has_status %}
{% set exits = ["death_date", "lapse_date", "exit_date", "expiry_date"] | select("in", typed) | list %}
{% set by_age = "exit_age" in typed %}
{% set from_age = "entry_date" not in typed and "entry_age" in typed %}
{# Administration systems write a far-off day for "no exit", or the day on which their calendar starts. #}
{% macro unless_open(day) %}
{% if unmarked %}
{{ day }}
{% else %}
CASE
    {# One test that is rarely true costs least. #}
    WHEN {{ is_remote(day) }} AND (
        {{ day }} >= DATE '9999-01-01' OR {{ day }} IN {{ far_markers | literal }}
        OR ({{ day }} < entered AND {{ day }} IN {{ early_markers | literal }})
    ) THEN NULL
    ELSE {{ day }}
END
{% endif %}
{%- endmacro %}
{# The middle of a month or a year may fall on the wrong side of another date in it. #}
{% macro together(a, b, grain) %}
date_trunc({{ grain | literal }}, {{ a }}) = date_trunc({{ grain | literal }}, {{ b }})
{%- endmacro %}
{% macro not_after(day, limit, grain) %}
{{ day if grain == "day" else "CASE WHEN %s > %s AND %s THEN %s ELSE %s END" % (day, limit, together(day, limit, grain), limit, day) }}
{%- endmacro %}
{# The first day on which the life has an exact age. #}
{% macro at_age(age, rounding) %}
{% set birthday %}(born + to_years(floor({{ age }})::INTEGER))::DATE{% endset %}
{% set next %}(born + to_years(floor({{ age }})::INTEGER + 1))::DATE{% endset %}
CASE WHEN {{ age }} BETWEEN 0 AND {{ oldest + 1 }} AND born BETWEEN DATE '0001-01-01' AND DATE '9999-12-31' THEN
    {{ birthday }} + {{ rounding }}({{ age }} % 1 * ({{ next }} - {{ birthday }}))::INTEGER
END
{%- endmacro %}
WITH cells AS (
    SELECT
        {% if numbering %}
        {{ numbering }} AS record,
        {% endif %}
        {{ typed.get("policy_id", "NULL::BIGINT") }} AS policy_id,
        {% if person | length == 1 %}
        CASE
            WHEN typeof({{ person[0] }}) <> 'VARCHAR' OR lower({{ person[0] }}::VARCHAR) NOT IN {{ no_id | literal }}
            THEN {{ person[0] }}
        END AS person_id,
        {% elif person %}
        {% for value in person %}{{ value }}::VARCHAR {{ "AS person_id," if loop.last else "|| chr(31) || " }}{% endfor %}

        {% endif %}
        {{ typed.get("sex", "'u'") }} AS sex,
        {% for role in ["birth_date", "birth_year", "entry_age", "exit_age", "entry_date", "policy_start"] + exits if role in typed %}
        {{ typed[role] }} AS stated_{{ role }},
        {% endfor %}
        {% for role, blank in blanks.items() %}
        {{ blank }} AS blank_{{ role }},
        {% endfor %}
        {{ typed.get("status", "NULL::VARCHAR") }} AS status,
        {{ typed.get("cause", "NULL::VARCHAR") }} AS stated_cause,
        {{ reported }} AS stated_report,
        {% for dimension in dimensions %}
        {{ dimension.value }} AS value_{{ loop.index }},
        {% if dimension.limits %}
        {{ dimension.blank }} AS blank_{{ loop.index }},
        {% endif %}
        {% endfor %}
        {% for spare in spares %}
        {{ spare }} AS spare_{{ loop.index }},
        {% endfor %}
        {{ typed.get("amount", "NULL::DECIMAL(18, 2)") }} AS amount
    FROM {{ relation }}
),

keyed AS (
    SELECT *, {{ key_columns() }}, {{ key_columns("person") ~ "," if person }} {{ has_status(options.death) }} AS coded FROM cells
),

lives AS (
    SELECT
        keyed.*,
        {% if claims %}
        claims.death_date AS claimed,
        {% endif %}
        {{ "coalesce(claims.cause, stated_cause)" if claims else "stated_cause" }} AS any_cause,
        {{ "least(claims.reported, stated_report)" if claims else "stated_report" }} AS any_report,
        {% set issue = "stated_policy_start" if "policy_start" in typed else "stated_entry_date" %}
        {% set half = " + 0.5" if not exact_ages and options.entry_age_basis == "last_birthday" else "" %}
        {% if "birth_date" in typed %}
        stated_birth_date
        {% elif "birth_year" in typed %}
        CASE WHEN stated_birth_year BETWEEN 1600 AND 2200 THEN make_date(stated_birth_year, 7, 1) END
        {% elif from_age %}
        -- Ages alone get a made-up calendar. Four years of birth even out the leap days.
        make_date({{ ageless_birth_year }} + coalesce(
            {{ "unicode(right(%s_id::VARCHAR, 1))" % ("person" if person else "policy") if person or "policy_id" in typed else "try(round(1000 * stated_exit_age)::BIGINT)" }}, 0
        ) % 4, 1, 1)
        {% else %}
        CASE WHEN stated_entry_age BETWEEN 0 AND {{ oldest }} AND {{ issue }} IS NOT NULL THEN
            {% if exact_ages %}
            ({{ issue }} - to_years(floor(stated_entry_age)::INTEGER))::DATE - round(stated_entry_age % 1 * 365.25)::INTEGER
            {% elif options.entry_age_basis == "calendar_year" %}
            least(make_date(year({{ issue }}) - stated_entry_age, 7, 1), {{ issue }})
            {% else %}
            ({{ issue }} - to_months(12 * stated_entry_age::INTEGER + {{ 6 if half else 0 }}))::DATE
            {% endif %}
        END
        {% endif %}
        AS born
    FROM keyed
    {% if claims %}
    LEFT JOIN {{ claims }} AS claims
        ON claims.policy_key = keyed.policy_key AND claims.policy_text IS NOT DISTINCT FROM keyed.policy_text
    {% endif %}
),

entries AS (
    SELECT
        *,
        {{ "stated_entry_date" if "entry_date" in typed else at_age("(stated_entry_age%s)" % half, "round") if from_age else "born" }} AS entered
    FROM lives
),

events AS (
    SELECT
        *,
        {% for role in ["death_date", "lapse_date"] %}
        {{ unless_open("stated_" ~ role) if role in typed else "NULL::DATE" }} AS {{ role }},
        {% endfor %}
        {% if "expiry_date" in typed %}
        CASE WHEN NOT {{ older_than("stated_expiry_date", oldest, "born") }} THEN {{ unless_open("stated_expiry_date") }} END AS expiry_date,
        {% else %}
        NULL::DATE AS expiry_date,
        {% endif %}
        {% if by_age %}
        -- An exact age is a moment, so the last day of cover is the one before.
        CASE
            WHEN NOT coded THEN {{ at_age("(stated_exit_age%s)" % half, "round") }} - {{ 1 if options.exit_day == "covered" else 0 }}
            WHEN {{ at_age("(stated_exit_age%s)" % half, "ceil") }} = entered THEN entered
            ELSE {{ at_age("(stated_exit_age%s)" % half, "ceil") }} - 1
        END AS any_exit,
        {% else %}
        {{ unless_open("stated_exit_date") if "exit_date" in typed else "NULL::DATE" }} AS any_exit,
        {% endif %}
    FROM entries
),

-- A life leaves on the earliest of its dates. A death on that day is a death, and a later one is none.
ends AS (
    SELECT
        *,
        {% if claims or exits | reject("eq", "exit_date") | list %}
        least(lapse_date, any_exit, expiry_date) AS left_on,
        coalesce({{ "least(death_date, claimed)" if claims else "death_date" }}, CASE WHEN coded THEN any_exit END) AS died_on,
        CASE
            WHEN died_on IS NULL THEN coded
            ELSE coalesce({{ not_after("died_on", "left_on", grain.exits) }} <= left_on, TRUE)
        END AS died,
        CASE WHEN died THEN died_on ELSE left_on END AS last_day,
        coalesce(NOT died AND left_on IS DISTINCT FROM least(lapse_date, any_exit), FALSE) AS scheduled,
        CASE
            WHEN NOT died AND died_on IS NOT NULL
            THEN CASE WHEN died_on - left_on <= 62 THEN 'soon after leaving' ELSE 'after leaving' END
        END AS lost,
        {% else %}
        coded AS died,
        any_exit AS last_day,
        NULL::DATE AS died_on,
        FALSE AS scheduled,
        NULL::VARCHAR AS lost,
        {% endif %}
        {{ not_after("entered", "last_day", grain.entry) }} AS entry_date,
        {% if grain.exits == "day" %}
        last_day AS exit_date,
        {% else %}
        CASE WHEN last_day < entry_date AND {{ together("last_day", "entry_date", grain.exits) }} THEN entry_date ELSE last_day END AS exit_date,
        {% endif %}
        {{ not_after("born", "entry_date", grain.birth) }} AS birth_date,
        {{ not_after("stated_policy_start", "entry_date", grain.start) if "policy_start" in typed else "NULL::DATE" }} AS policy_start
    FROM events
)

SELECT
    {% if numbering %}
    record,
    {% endif %}
    policy_text,
    policy_key,
    {% if person %}
    person_text,
    person_key,
    -- As stated, to be held against the person's other records.
    born,
    died_on,
    {% endif %}
    sex::VARCHAR AS sex,
    birth_date,
    entry_date,
    policy_start,
    exit_date,
    status,
    died,
    -- Whether the exit is the contract's end, and why a death that the record reports does not count.
    scheduled,
    lost,
    CASE WHEN died THEN any_cause END AS cause,
    {{ "NULL::DATE" if reported == "NULL::DATE" and not claims else "CASE WHEN died THEN any_report END" }} AS reported,
    CASE WHEN amount >= 0 AND amount < {{ largest_amount }} THEN (amount * 100)::BIGINT END AS cents,
    {% for dimension in dimensions %}
    {% if dimension.limits %}
    {{ band("value_%d" % loop.index, dimension.limits, dimension.labels) }} AS dimension_{{ loop.index }},
    {% else %}
    coalesce(value_{{ loop.index }}::VARCHAR, '') AS dimension_{{ loop.index }},
    {% endif %}
    {% endfor %}
    {% for spare in spares %}
    spare_{{ loop.index }},
    {% endfor %}
    CASE
        {% for role in ["policy_id", "sex", "entry_date", "policy_start", "birth_date", "birth_year", "amount", "entry_age"] if role in typed %}
        WHEN {{ role if role in ("policy_id", "sex", "amount") else "born" if role == "birth_year" else "stated_" ~ role }} IS NULL THEN 'missing or unreadable {{ role }}'
        {% endfor %}
        {% if person %}
        WHEN person_id IS NULL THEN 'missing or unreadable person_id'
        {% endif %}
        {% if "entry_age" in typed %}
        WHEN birth_date IS NULL OR entry_date IS NULL THEN 'entry age out of range'
        {% endif %}
        {% for role in blanks %}
        WHEN stated_{{ role }} IS NULL AND NOT blank_{{ role }} THEN 'unreadable {{ role }}'
        {% endfor %}
        {% if by_age %}
        {% if ageless %}
        WHEN stated_exit_age IS NULL THEN 'missing or unreadable exit_age'
        {% endif %}
        WHEN stated_exit_age IS NOT NULL AND any_exit IS NULL THEN 'older than {{ oldest }} at exit'
        {% endif %}
        {% for dimension in dimensions %}
        {% if dimension.limits %}
        WHEN value_{{ loop.index }} IS NULL AND NOT blank_{{ loop.index }} THEN {{ ("unreadable " ~ dimension.name) | literal }}
        {% endif %}
        {% endfor %}
        {% if "amount" in typed %}
        WHEN amount < 0 OR amount >= {{ largest_amount }} THEN 'amount out of range'
        {% endif %}
        WHEN entry_date < birth_date THEN 'entry before birth'
        {% if "policy_start" in typed %}
        WHEN policy_start > entry_date OR policy_start < birth_date THEN 'policy start after entry or before birth'
        {% endif %}
        {% if claims %}
        WHEN exit_date < entry_date AND exit_date = claimed THEN 'entry after the death in its claim'
        {% endif %}
        WHEN exit_date < entry_date{{ " - (NOT died)::INTEGER" if by_age and options.exit_day == "covered" }} THEN 'exit before entry'
        {% if options.combine != "snapshots" %}
        WHEN died AND exit_date IS NULL THEN 'death without a date'
        {% endif %}
        WHEN {{ older_than("entry_date", oldest) }} THEN 'older than {{ oldest }} at entry'
        WHEN {{ older_than("exit_date", oldest) }} THEN 'older than {{ oldest }} at exit'
    END AS rule
FROM ends
