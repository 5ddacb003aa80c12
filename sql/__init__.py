"""Every query, one file each. Files are Jinja templates; see `tafelwerk.db`."""
