"""Life tables, premiums, reserves and annuity values, and the comparison of tables in these."""
