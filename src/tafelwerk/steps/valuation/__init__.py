"""Life tables, premiums, reserves and annuity values."""
