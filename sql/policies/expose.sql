-- Days and deaths by cell, as integers, without a row per policy year.
--
-- Number the days of a calendar year from 0, and let a life be observed from day s up to but not including day t.
-- Of these days, min(t, m) - min(s, m) precede a mark m such as its birthday. In all but its first year s is 0, and in
-- all but its last min(t, m) is m. So four sums for each mark describe any number of lives that share their cohort,
-- first year and last year: min(s, m), min(t, m), and m in a common and in a leap year. Only those groups are spread
-- over the years. The marks are the year's end, the birthday, the policy's anniversary and the earlier of those two;
-- differences between them give the days at each age and in each policy year.
{% from "policies/period.sql" import last_day, has_cause, is_counted_death %}
{% set select = "policy_year" in options.by %}
{% set marks = ["birthday", "anniversary", "both"] if select else ["birthday"] %}
{% set keys %}{% for column in dimensions %}{{ column }}, {% endfor %}{% endset %}
{% set group = keys ~ ("cohort, start_year" if select else "cohort") %}
{% macro is_leap(year) %}
({{ year }} % 4 = 0 AND ({{ year }} % 100 <> 0 OR {{ year }} % 400 = 0))
{%- endmacro %}
{% macro step_in(year, mark) %}
(make_date({{ year }}, 1, 1) + CASE WHEN {{ is_leap(year) }} THEN {{ mark }}_leap ELSE {{ mark }}_common END)
{%- endmacro %}
{# least() and CASE branch on every row, which takes ten times as long as this arithmetic. #}
{% macro lesser(a, b) %}
(({{ a }} + {{ b }} - abs({{ a }} - {{ b }})) >> 1)
{%- endmacro %}
{% macro in_year_of(day, mark) %}
({{ mark }}_common + ({{ mark }}_leap - {{ mark }}_common) * {{ day }}.leap)
{%- endmacro %}
WITH lives AS NOT MATERIALIZED (
    SELECT
        records.*{{ " REPLACE (least(cents, %d) AS cents)" % cap if cap }},
        birth.cohort,
        birth.birthday_common,
        birth.birthday_leap,
        {% if select %}
        issue.start_year,
        issue.anniversary_common,
        issue.anniversary_leap,
        {{ lesser("birth.birthday_common", "issue.anniversary_common") }} AS both_common,
        {{ lesser("birth.birthday_leap", "issue.anniversary_leap") }} AS both_leap,
        {% endif %}
    FROM {{ records }} AS records
    JOIN calendar AS birth ON birth.day = birth_date
    {% if select %}
    JOIN calendar AS issue ON issue.day = coalesce(policy_start, entry_date)
    {% endif %}
),

-- The joins drop the records that enter after the study or leave before it.
spans AS (
    SELECT
        lives.*,
        opening.year AS first_year,
        closing.year AS last_year,
        opening.days_before AS year_first,
        closing.day_of_year AS year_last,
        {% for mark in marks %}
        {{ in_year_of("opening", mark) }} AS {{ mark }}_opening,
        {{ in_year_of("closing", mark) }} AS {{ mark }}_closing,
        {% endfor %}
    FROM lives
    JOIN (SELECT day, first_year AS year, first_days_before AS days_before, first_leap AS leap FROM calendar) AS opening
        ON opening.day = entry_date
    JOIN (SELECT day, year, day_of_year, leap FROM calendar WHERE day >= {{ options.start | literal }}) AS closing
        ON closing.day = {{ last_day(options) }}
),

terms AS (
    SELECT
        *,
        {% for mark in marks %}
        {{ lesser("year_first", mark ~ "_opening") }} AS {{ mark }}_first,
        {{ lesser("year_last", mark ~ "_closing") }} AS {{ mark }}_last,
        {% endfor %}
    FROM spans
),

groups AS (
    SELECT
        {{ group }}, first_year, last_year,
        {% for w in weights %}
        sum({{ w.value }})::{{ w.type }} AS {{ w.name }}_total,
        {% for term in ["year_first", "year_last"] %}
        sum({{ w.times }}{{ term }})::{{ w.type }} AS {{ w.name }}_{{ term }},
        {% endfor %}
        {% for mark in marks %}
        {% for term in ["first", "last", "common", "leap"] %}
        sum({{ w.times }}{{ mark }}_{{ term }})::{{ w.type }} AS {{ w.name }}_{{ mark }}_{{ term }},
        {% endfor %}
        {% endfor %}
        {% endfor %}
    FROM terms
    GROUP BY ALL
),

days_before_marks AS (
    SELECT
        {{ group }}, year,
        {% for w in weights %}
        {% for mark in ["year"] + marks %}
        {% set sums = w.name ~ "_" ~ mark %}
        sum(
            CASE
                WHEN year = last_year THEN {{ sums }}_last
                WHEN leap THEN {{ "366 * %s_total" % w.name if mark == "year" else sums ~ "_leap" }}
                ELSE {{ "365 * %s_total" % w.name if mark == "year" else sums ~ "_common" }}
            END - CASE WHEN year = first_year THEN {{ sums }}_first ELSE 0 END
        ) AS {{ sums }},
        {% endfor %}
        {% endfor %}
    FROM (
        SELECT *, {{ is_leap("year") }} AS leap
        FROM (SELECT *, unnest(generate_series(first_year, last_year)) AS year FROM groups)
    )
    GROUP BY ALL
),

days AS (
    SELECT
        {{ keys }}year,
        year - cohort - before_birthday AS age,
        {% if select %}
        year - start_year + 1 - before_anniversary AS policy_year,
        {% endif %}
        {% for w in weights %}
        {% set w = w.name %}
        {% if select %}
        CASE
            WHEN before_birthday = 1 AND before_anniversary = 1 THEN {{ w }}_both
            WHEN before_birthday = 1 THEN {{ w }}_birthday - {{ w }}_both
            WHEN before_anniversary = 1 THEN {{ w }}_anniversary - {{ w }}_both
            ELSE {{ w }}_year - {{ w }}_birthday - {{ w }}_anniversary + {{ w }}_both
        END AS {{ w }}_days,
        {% else %}
        CASE WHEN before_birthday = 1 THEN {{ w }}_birthday ELSE {{ w }}_year - {{ w }}_birthday END AS {{ w }}_days,
        {% endif %}
        {% endfor %}
    FROM days_before_marks
    CROSS JOIN (VALUES (0), (1)) AS birthdays (before_birthday)
    {% if select %}
    CROSS JOIN (VALUES (0), (1)) AS anniversaries (before_anniversary)
    {% endif %}
),

dead AS (
    SELECT
        *,
        year(exit_date) AS year,
        year - cohort - (exit_date < {{ step_in("year", "birthday") }})::INTEGER AS age,
        {% if select %}
        year - start_year + 1 - (exit_date < {{ step_in("year", "anniversary") }})::INTEGER AS policy_year,
        {% endif %}
        -- What initial exposure adds to central exposure, in quarter days: a year has 1461.
        {% if options.death_exposure == "rest_of_year" %}
        4 * ({{ step_in("(cohort + age + 1)", "birthday") }} - exit_date - 1) AS added
        {% else %}
        {% set since = "spell_entry" if options.count == "persons" else "entry_date" %}
        1461 - 4 * (exit_date - greatest({{ since }}, {{ options.start | literal }}, {{ step_in("(cohort + age)", "birthday") }}) + 1) AS added
        {% endif %}
    FROM lives
    WHERE {{ is_counted_death(options) }}
),

cells AS (
    FROM days WHERE lives_days > 0
    UNION ALL BY NAME
    SELECT
        {{ keys }}year, age, {{ "policy_year," if select }}
        {% for w in weights %}
        sum({{ w.times }}added) AS {{ w.name }}_added,
        sum({{ w.value }}) AS {{ w.name }}_deaths,
        {% for cause in options.causes %}
        sum({{ w.value }}) FILTER ({{ has_cause([cause]) }}) AS {{ w.name }}_deaths_{{ loop.index }},
        {% endfor %}
        {% endfor %}
    FROM dead
    GROUP BY ALL
)

SELECT
    {{ keys }}
    {% for column in ["age", "year"] if column in options.by %}
    {{ column }}::BIGINT AS {{ column }},
    {% endfor %}
    {% if select %}
    least(policy_year, {{ options.select + 1 }})::BIGINT AS policy_year,
    {% endif %}
    -- Parquet has no HUGEINT, and DuckDB would round it to a DOUBLE.
    {% for w in weights %}
    {% for measure in measures %}
    coalesce(sum({{ w.name }}_{{ measure }}), 0)::DECIMAL(38, 0) AS {{ w.name }}_{{ measure }},
    {% endfor %}
    {% endfor %}
FROM cells
GROUP BY ALL
