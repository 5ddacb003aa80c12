-- The records of earlier files that still stand, because no later file has their policy.
{% from "policies/relations.sql" import in_shard %}
WITH newest AS (
    SELECT policy_key, policy_text, max(delivery) AS delivery
    FROM {{ later }}
    WHERE policy_key IS NOT NULL AND {{ in_shard(shard, shards) }}
    GROUP BY ALL
)

SELECT earlier.*
FROM (FROM {{ earlier }} WHERE {{ in_shard(shard, shards) }}) AS earlier
ANTI JOIN newest
    ON newest.policy_key = earlier.policy_key
    AND newest.policy_text IS NOT DISTINCT FROM earlier.policy_text
    AND newest.delivery > earlier.delivery
