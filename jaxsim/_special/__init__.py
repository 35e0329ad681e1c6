"""Plain numerical functions, with no state and no checks."""
