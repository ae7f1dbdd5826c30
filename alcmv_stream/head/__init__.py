"""Head models: the template, the user's own, electrode positions and the cache."""
