"""Findings that stop a study of policy records, or warn of it."""
