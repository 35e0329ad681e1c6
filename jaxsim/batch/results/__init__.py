"""The result of a run: its fields, the warnings that go with them, and ways to read it."""
