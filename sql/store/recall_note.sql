SELECT content
FROM notes
WHERE study = {{ study | literal }} AND name = {{ name | literal }} AND fingerprint = {{ fingerprint | literal }}
