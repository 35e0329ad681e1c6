"""Running a job chunk by chunk, on threads or devices, and merging the totals in order."""
