"""Reading and checking the user's arguments: params, sweeps, tables, series, times and options."""
