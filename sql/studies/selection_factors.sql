-- Each policy year's level of mortality as a share of the ultimate level.
--
-- Of the deaths in one policy year and the ultimate years together, that year's share is binomial. Wilson's bounds
-- for the share, turned into odds, are bounds for the factor that allow for chance on both sides.
WITH paired AS (
    SELECT
        levels.position,
        levels.policy_year = ultimate.policy_year AS is_ultimate,
        levels.ratio / nullif(ultimate.ratio, 0) AS factor,
        ultimate.expected / levels.expected AS scale,
        levels.deaths / (levels.deaths + ultimate.deaths) AS share,
        {{ z | literal }} ** 2 * levels.dispersion / (levels.deaths + ultimate.deaths) AS pull
    FROM levels
    LEFT JOIN levels AS ultimate ON levels.series = ultimate.series AND ultimate.policy_year = {{ ultimate | literal }}
),

score AS (
    SELECT
        *,
        greatest(share + pull / 2 - sqrt(pull * share * (1 - share) + pull ** 2 / 4), 0) / (1 + pull) AS low,
        (share + pull / 2 + sqrt(pull * share * (1 - share) + pull ** 2 / 4)) / (1 + pull) AS high
    FROM paired
)

SELECT
    factor,
    CASE WHEN factor IS NULL THEN NULL WHEN is_ultimate THEN 1 ELSE scale * low / (1 - low) END AS factor_lower,
    CASE WHEN factor IS NULL THEN NULL WHEN is_ultimate THEN 1 ELSE scale * high / (1 - high) END AS factor_upper,
    factor IS NULL AS withheld
FROM score
ORDER BY position
