"""One cell as a number, a date, an age or a year."""
