-- Extracts of the policies in force become spells. A row covers the time up to the next extract, with its own amount
-- and classes, and a policy's first row also the time since its entry. The last row says how the policy ended.
-- What happens between two extracts without a date happens midway.
{% from "policies/relations.sql" import in_shard, of_delivery, has_status %}
{% set uncovered = 0 if options.exit_day == "covered" else 1 %}
{% macro day_of(number) %}
({{ days | literal }})[nullif({{ number }}, 0)]
{%- endmacro %}
{% macro midway(first, last) %}
({{ first }} + (({{ last }} - {{ first }}) // 2)::INTEGER)
{%- endmacro %}
WITH listed AS (
    SELECT
        *,
        {{ of_delivery(numbers) }} AS number,
        (died OR {{ has_status(ended) }}) AND (exit_date IS NULL OR scheduled) AS undated
    FROM {{ records }}
    WHERE rule IS NULL AND {{ in_shard(shard, shards) }}
),

linked AS (
    SELECT
        *,
        {{ day_of("number") }} AS this_day,
        {{ day_of("number - 1") }} AS day_before,
        {{ day_of("number + 1") }} AS day_after,
        max(number) OVER (policy RANGE BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS seen_before,
        min(number) OVER (policy RANGE BETWEEN 1 FOLLOWING AND UNBOUNDED FOLLOWING) AS seen_after,
        coalesce(max(number) FILTER (NOT undated) OVER whole + 1, min(number) OVER whole) AS first_undated,
        arg_max(
            {exit_date: exit_date, died: died, undated: undated, scheduled: scheduled, cause: cause, reported: reported},
            number::BIGINT << 40 | record
        ) OVER whole AS fate
    FROM listed
    WINDOW
        policy AS (PARTITION BY policy_key, policy_text, entry_date ORDER BY number),
        whole AS (PARTITION BY policy_key, policy_text, entry_date)
),

spans AS (
    SELECT
        *,
        coalesce(seen_before = number - 1, FALSE) AS continued,
        CASE
            WHEN NOT fate.undated THEN fate.exit_date - CASE WHEN fate.died THEN 0 ELSE {{ uncovered }} END
            -- An exit before the first extract could be of any time.
            WHEN first_undated = 1 THEN entry_date - 1
            ELSE least(
                {{ midway("greatest(%s, entry_date)" % day_of("first_undated - 1"), day_of("first_undated")) }},
                fate.exit_date
            )
        END AS ends_on,
        CASE
            WHEN continued THEN this_day + 1
            WHEN day_before IS NULL OR entry_date > day_before THEN entry_date
            WHEN seen_before IS NULL AND ends_on <= {{ midway("day_before", "this_day") }} THEN entry_date
            ELSE {{ midway("day_before", "this_day") }} + 1
        END AS first_day,
        day_after IS NOT NULL AND seen_after IS DISTINCT FROM number + 1 AND coalesce(ends_on > day_after, TRUE) AS vanished,
        -- NULL for a policy that is in force in the last extract.
        CASE WHEN vanished THEN greatest({{ midway("this_day", "day_after") }}, first_day - 1) ELSE least(ends_on, day_after) END AS last_day,
        coalesce(last_day = ends_on, FALSE) AS ends
    FROM linked
)

SELECT
    * EXCLUDE (
        number, undated, this_day, day_before, day_after, seen_before, seen_after, first_undated, fate, ends_on,
        first_day, last_day, ends
    ) REPLACE (
        first_day AS entry_date,
        coalesce(policy_start, entry_date) AS policy_start,
        last_day + CASE WHEN ends AND fate.died THEN 0 ELSE {{ uncovered }} END AS exit_date,
        ends AND fate.died AS died,
        ends AND fate.scheduled AND NOT fate.undated AS scheduled,
        CASE WHEN ends AND fate.died THEN fate.cause END AS cause,
        CASE WHEN ends AND fate.died THEN fate.reported END AS reported,
        CASE WHEN vanished AND fate.died AND seen_after IS NULL THEN 'after leaving' WHEN ends THEN lost END AS lost
    ),
    {% if options.count == "persons" %}
    -- The days between which an exit lies that has no date.
    CASE WHEN vanished THEN this_day WHEN ends AND fate.undated THEN {{ day_of("first_undated - 1") }} END AS left_after,
    CASE WHEN vanished THEN day_after WHEN ends AND fate.undated THEN {{ day_of("first_undated") }} END AS left_by,
    {% endif %}
    NOT ends AND NOT vanished AND last_day IS NOT NULL AS continues
FROM spans
WHERE coalesce(ends_on >= first_day, TRUE)
UNION ALL BY NAME
SELECT *, FALSE AS continued, FALSE AS vanished, FALSE AS continues
FROM {{ records }}
WHERE rule IS NOT NULL AND {{ in_shard(shard, shards) | replace("policy_key", "coalesce(policy_key, 0)") }}
