"""The formats of the statistical offices and of the Society of Actuaries."""
