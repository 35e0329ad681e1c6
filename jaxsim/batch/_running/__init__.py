"""How to run a job: in rounds or slices, on one device or many, with a progress bar."""
