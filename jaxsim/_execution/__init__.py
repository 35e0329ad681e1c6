"""How work is run. This is the only code that knows one kind of device from another."""
