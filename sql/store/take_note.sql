INSERT OR REPLACE INTO notes
VALUES ({{ study | literal }}, {{ name | literal }}, {{ fingerprint | literal }}, {{ content | literal }})
