{# A person's policies as one life. Each bucket of persons is worked on its own, in the order of these macros. #}
{% from "policies/period.sql" import band, covered_until, is_counted_death, is_observed %}
{% set same_person = "persons.person_key = held.person_key AND persons.person_text IS NOT DISTINCT FROM held.person_text" %}
{% set by_cause = options.causes or options.exclude_causes %}

{% macro dealt_out() %}
-- The records that count, dealt out to a folder for each bucket. All of a person's lie in one.
COPY (
    SELECT * EXCLUDE (rule), hash(person_key) % {{ buckets }} AS bucket
    FROM {{ records }} AS records
    {% if withdrawn %}
    ANTI JOIN (FROM {{ withdrawn }} WHERE rule IS NOT NULL) USING (delivery, record)
    {% endif %}
    WHERE rule IS NULL
) TO {{ folder | literal }} (
    FORMAT parquet, PARTITION_BY (bucket), COMPRESSION lz4, WRITE_BLOOM_FILTER FALSE, ROW_GROUP_SIZE 32768
)
{%- endmacro %}

{% macro gathered() %}
-- The records of a bucket. `place` tells each apart, and `person` numbers those who have several.
CREATE OR REPLACE TEMP TABLE held AS
WITH held AS NOT MATERIALIZED (SELECT *, delivery::BIGINT << 40 | record AS place FROM {{ records }}),

persons AS (SELECT person_key, person_text, min(place) AS person FROM held GROUP BY ALL HAVING count(*) > 1)

SELECT held.* EXCLUDE (person_key, person_text), person, coalesce({{ covered_until(options) }}, DATE '9999-12-30') AS until
FROM held
LEFT JOIN persons ON {{ same_person }};
{% if options.exit_day == "uncovered" %}

-- The day of a death counts, also for the person's policies that end with it under another status.
UPDATE held
SET until = exit_date
FROM (SELECT person, min(exit_date) AS death FROM held WHERE died GROUP BY person) AS dead
WHERE dead.person = held.person AND exit_date = death;
{% endif %}
{% if options.combine == "snapshots" %}

-- An exit without a date was put midway, and gives way to what the person's other policies show. A death without
-- any date comes no earlier than the last day on which the person is known to have lived.
UPDATE held
SET until = death
FROM (
    SELECT
        person,
        coalesce(
            min(until) FILTER (died AND left_by IS NULL),
            max(CASE WHEN died OR left_by IS NULL THEN until ELSE entry_date END)
        ) AS death
    FROM held
    WHERE until >= entry_date
    GROUP BY person
    HAVING bool_or(died)
) AS dead
WHERE dead.person = held.person AND death > left_after AND death BETWEEN entry_date AND left_by
{% endif %}
{%- endmacro %}

{% macro strays() %}
-- The records that contradict another of their person, each with its rule and that other record.
WITH shared AS NOT MATERIALIZED (
    SELECT
        *,
        -- A file may do without the sex where the study does.
        {{ "sex" if "sex" in options.by else "nullif(sex, 'u')" }} AS known_sex,
        CASE WHEN died THEN until WHEN lost IS NOT NULL THEN died_on END AS death_day,
        {{ "lower(cause)" if by_cause else "NULL::VARCHAR" }} AS known_cause,
        [{% for column in classes %}{{ column }}, {% endfor %}] AS class
    FROM held
    WHERE person IS NOT NULL
),

-- A cheap pass spares all others the comparisons below.
suspects AS (
    FROM shared
    WHERE person IN (
        SELECT person FROM shared GROUP BY person
        HAVING count(*) > {{ most }} OR min(known_sex) < max(known_sex) OR min(born) < max(born)
            OR min(death_day) < max(until) OR min(known_cause) < max(known_cause)
            {% for column in classes %}
            OR min({{ column }}) < max({{ column }})
            {% endfor %}
    )
),

persons AS (
    SELECT
        person,
        count(DISTINCT coalesce(policy_key, place)) AS policies,
        {% for name, column in [("sex", "known_sex"), ("birth", "born"), ("death", "death_day")] %}
        min({value: {{ column }}, place: place}) FILTER ({{ column }} IS NOT NULL) AS low_{{ name }},
        max({value: {{ column }}, place: place}) FILTER ({{ column }} IS NOT NULL) AS high_{{ name }},
        {% endfor %}
        min({day: death_day, place: place, value: known_cause}) FILTER (known_cause IS NOT NULL) AS first_cause
    FROM suspects
    GROUP BY person
),

{% if classes %}
plausible AS (FROM suspects SEMI JOIN (FROM persons WHERE policies <= {{ most }}) USING (person)),

clashes AS (
    SELECT later.place, min(earlier.place) AS clashing
    FROM plausible AS later
    JOIN plausible AS earlier USING (person)
    WHERE earlier.class <> later.class
        AND (earlier.entry_date, earlier.place) < (later.entry_date, later.place)
        AND greatest(later.entry_date, {{ options.start | literal }})
            <= least(earlier.until, later.until, {{ options.end | literal }})
    GROUP BY ALL
),

{% endif %}
judged AS (
    SELECT
        place,
        CASE
            WHEN policies > {{ most }} THEN {rule: {{ rules.many | literal }}, other: NULL::BIGINT}
            {% for name, column in [("sex", "known_sex"), ("birth", "born")] %}
            WHEN low_{{ name }}.value < high_{{ name }}.value THEN {
                rule: {{ rules[name] | literal }},
                other: CASE WHEN {{ column }} = low_{{ name }}.value THEN high_{{ name }}.place ELSE low_{{ name }}.place END
            }
            {% endfor %}
            WHEN died AND until > low_death.value THEN {rule: {{ rules.death | literal }}, other: low_death.place}
            -- A death after the study may be known to one delivery and not yet to another.
            WHEN until > low_death.value AND until >= entry_date AND low_death.value < {{ options.end | literal }}
            THEN {rule: {{ rules.alive | literal }}, other: low_death.place}
            WHEN known_cause <> first_cause.value THEN {rule: {{ rules.cause | literal }}, other: first_cause.place}
            {% if classes %}
            WHEN clashing IS NOT NULL THEN {rule: {{ rules.classes | literal }}, other: clashing}
            {% endif %}
        END AS fault
    FROM suspects
    JOIN persons USING (person)
    {% if classes %}
    LEFT JOIN clashes USING (place)
    {% endif %}
)

SELECT
    held.*,
    fault.rule AS rule,
    (fault.other >> 40)::INTEGER AS other_delivery,
    fault.other & ((1::BIGINT << 40) - 1) AS other_record
FROM held
JOIN (FROM judged WHERE fault IS NOT NULL) USING (place)
{%- endmacro %}

{% macro without_strays() %}
DELETE FROM held WHERE place IN (SELECT place FROM {{ records }})
{%- endmacro %}

{% macro lives() %}
-- Each life in pieces, within which the same policies are in force. They have the columns that expose.sql reads.
CREATE OR REPLACE TEMP TABLE pieces AS
WITH covers AS NOT MATERIALIZED (FROM held WHERE person IS NOT NULL AND until >= entry_date),

-- Within a day, a death comes first, so that the piece before sees it. Entries precede exits, so that a policy
-- which starts when another ends leaves the spell unbroken.
changes AS (
    SELECT
        person, entry_date AS day, 2 AS turn, 1 AS policies, cents, sex, birth_date,
        coalesce(policy_start, entry_date) AS policy_start, NULL::VARCHAR AS cause,
        {% for column in classes %}{{ column }}, {% endfor %}until
    FROM covers
    UNION ALL BY NAME
    SELECT
        person, until + 1 AS day, CASE WHEN died THEN (cause IS NULL)::INTEGER ELSE 3 END AS turn, -1 AS policies,
        -cents AS cents, sex, birth_date, cause
    FROM covers
),

running AS (
    SELECT
        person, day, sex, policy_start,
        row_number() OVER so_far AS step,
        -- Under a coarse date of birth, an infant's policies may differ in it.
        min(birth_date) OVER so_far AS birth_date,
        sum(policies) OVER so_far AS in_force,
        turn = 2 AND in_force = 1 AS opens,
        (sum(cents) OVER so_far)::BIGINT AS summed,
        {% for column in classes %}
        -- The policy that lasts longest is in force if any is.
        arg_max({{ column }}, until) OVER so_far AS {{ column }},
        {% endfor %}
        lead(day) OVER so_far AS next_day,
        lead(turn) OVER so_far < 2 AS died,
        {{ "lead(cause) OVER so_far" if by_cause else "NULL::VARCHAR" }} AS cause
    FROM changes
    WINDOW so_far AS (PARTITION BY person ORDER BY day, turn ROWS UNBOUNDED PRECEDING)
),

{% set select = "policy_year" in options.by %}
spells AS (
    SELECT
        *,
        {% if select or options.death_exposure == "whole_year" %}
        max(CASE WHEN opens THEN day END) OVER (PARTITION BY person ORDER BY step ROWS UNBOUNDED PRECEDING)
        {% else %}
        day
        {% endif %}
        AS spell_entry
    FROM running
),

started AS (
    SELECT * REPLACE (
        {% if select and starts %}
        min(policy_start) OVER (PARTITION BY person, spell_entry ORDER BY step ROWS UNBOUNDED PRECEDING)
        {% else %}
        spell_entry
        {% endif %}
        AS policy_start
    )
    FROM spells
),

joined AS (
    SELECT
        person, sex, birth_date, day AS entry_date, policy_start, spell_entry,
        next_day - {{ 1 if options.exit_day == "covered" else "died::INTEGER" }} AS exit_date, died, cause,
        {% for column in classes %}{{ column }}, {% endfor %}summed
    FROM started
    WHERE in_force > 0 AND next_day > day
    UNION ALL
    SELECT
        place, sex, birth_date, entry_date, policy_start, entry_date, exit_date, died, cause,
        {% for column in classes %}{{ column }}, {% endfor %}cents
    FROM held
    WHERE person IS NULL
)

SELECT
    * EXCLUDE (summed),
    summed AS cents,
    {% for column, (limits, labels) in banded.items() %}
    {{ band("summed / 100", limits, labels) }} AS {{ column }},
    {% endfor %}
FROM joined
WHERE {{ is_observed(options) }}
{%- endmacro %}

{% macro counted() %}
-- What was joined within the study, and what bounds the sums of the amounts.
WITH persons AS (
    SELECT
        count(DISTINCT coalesce(policy_key, place)) AS policies,
        count(*) FILTER ({{ is_counted_death(options) }}) AS deaths
    FROM held
    WHERE {{ is_observed(options) }}
    GROUP BY coalesce(person, place)
)

FROM (
    SELECT coalesce(sum(policies), 0), count(*), count(*) FILTER (policies > 1), coalesce(sum(deaths), 0) FROM persons
)
CROSS JOIN (
    SELECT count(*) FILTER ({{ is_counted_death(options) }}), coalesce(sum(cents), 0), coalesce(max(cents), 0) FROM pieces
)
{%- endmacro %}

{% macro dropped() %}
DROP TABLE held;
DROP TABLE pieces
{%- endmacro %}
