-- All date arithmetic, done once a day rather than once a record. `anniversary_*` and `birthday_*` count the days of
-- a common or a leap year that precede the day on which policy year and age step up, for a policy that starts or a
-- life that is born on `day`. From that step on, the age in a year is year - cohort. `first_*` describe the first day
-- in the study of a record that enters on `day`.
{% macro in_common_year(days) %}
({{ days }} - ({{ days }} >= {{ 59 if options.leap_day == "february_28" else 60 }})::INTEGER)::SMALLINT
{%- endmacro %}
CREATE OR REPLACE TEMP TABLE calendar AS
WITH days AS (
    SELECT
        DATE '{{ options.start.year - oldest - 2 }}-01-01' + number::INTEGER AS day,
        make_date(2000, month(day), day(day)) AS in_leap_year
    FROM range({{ options.end | literal }} - DATE '{{ options.start.year - oldest - 2 }}-01-01' + 1) AS numbers (number)
),

steps AS (
    SELECT
        day,
        greatest(day, {{ options.start | literal }}) AS first_day,
        dayofyear(in_leap_year) - 1 AS anniversary,
        {% if options.age_basis == "nearest_birthday" %}
        dayofyear(in_leap_year + to_months(CASE WHEN month(day) <= 6 THEN 6 ELSE -6 END)) - 1 AS birthday,
        year(day) - (month(day) <= 6)::INTEGER AS cohort
        {% else %}
        {{ "anniversary" if options.age_basis == "last_birthday" else 0 }} AS birthday,
        year(day) AS cohort
        {% endif %}
    FROM days
)

SELECT
    day,
    year(day)::SMALLINT AS year,
    dayofyear(day)::SMALLINT AS day_of_year,
    (dayofyear(make_date(year(day), 12, 31)) - 365)::SMALLINT AS leap,
    year(first_day)::SMALLINT AS first_year,
    (dayofyear(first_day) - 1)::SMALLINT AS first_days_before,
    (dayofyear(make_date(year(first_day), 12, 31)) - 365)::SMALLINT AS first_leap,
    -- Policies that are past the select period when the study starts need not be told apart.
    greatest(year(day), {{ options.start.year - options.select - 1 }})::SMALLINT AS start_year,
    cohort::SMALLINT AS cohort,
    birthday::SMALLINT AS birthday_leap,
    {{ in_common_year("birthday") }} AS birthday_common,
    anniversary::SMALLINT AS anniversary_leap,
    {{ in_common_year("anniversary") }} AS anniversary_common
FROM steps
