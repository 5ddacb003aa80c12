-- Keys dealt out to a folder for each bucket. A key's block of 64 neighbours lies in one bucket.
COPY (SELECT policy_key, (hash(policy_key >> 6) >> 32) % {{ buckets }} AS bucket FROM ({{ keys }}))
TO {{ folder | literal }} (FORMAT parquet, PARTITION_BY (bucket), COMPRESSION uncompressed, DICTIONARY_SIZE_LIMIT 0)
