"""The named laws, one file for each law or close family. The top-level package exports them."""
