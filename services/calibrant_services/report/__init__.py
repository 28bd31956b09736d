"""A job, drawn for people: the sections that the dashboard and the report both show."""
