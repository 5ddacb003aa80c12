-- The policies with a death.
SELECT policy_key, policy_text FROM {{ records }} WHERE died AND policy_key IS NOT NULL
