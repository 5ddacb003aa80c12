"""From exposure and deaths to crude rates and levels of mortality."""
